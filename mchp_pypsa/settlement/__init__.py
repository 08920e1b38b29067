"""Uplifts, rents and FTRs, as a Dataset."""
