"""A result, shown. Everything here works from the Dataset alone.

`comparison` and `groups` compute the figures, and `summary`, `limits`, `saving`, `reserves` and
`bills` put them in tables and words. `figures`, `grid_map` and `study_figures` draw them, in one
`style`. `sections` lists all this in order, and the `terminal` and the `page` render that list.
"""
