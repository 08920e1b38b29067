"""Many days and scenarios.

`scenarios` changes the network, and `days` cuts it up and carries its state on. `runner` hands each
day's two `tasks` to the `workers`, and saves them in the `folder`. `join` makes one file of them
and bills it. There `periods` settles FTRs by month, and `notices` gathers the days' own.
"""
