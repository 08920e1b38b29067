"""Time, work, cores and progress, which nearly every folder needs.

`clock` keeps deadlines, and notes when one cuts work short. `effort` measures work without
the clock.
`progress` times each stage of the work
and logs it. `threads` runs solves side by side, in a way that changes no result.
"""
