"""Blocks, coupling rows and dispatches: plain typed data."""
