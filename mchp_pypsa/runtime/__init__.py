"""Time, cores and progress, which nearly every folder needs and no result depends on.

`clock` keeps deadlines, and notes when one cuts work short. `progress` times each stage of the work
and logs it. `threads` runs solves side by side, in a way that changes no result.
"""
