"""Best responses, the dual solver and clearing: the only users of HiGHS and numba."""
