"""Checking a result against its network, without the dynamic program or the dual solver.

`market` audits one market's dispatch, profits and bounds. `money` recomputes the tables from which
the ledger is made, and then the ledger. `study` takes each day of a study through both. Each
gives its findings as a `check`.
"""
