"""A market that follows another: real time after a day-ahead market, or redispatch after zones.

`earlier` lays the earlier result on the later `snapshots`, as positions. `holding` changes the
later network so that it keeps to them, with `storage` for the levels. That network is cleared and
priced like any other. `columns` finds the positions in its market, and `positions` values them at
its prices. The ledger then pays for the deviations.
"""
