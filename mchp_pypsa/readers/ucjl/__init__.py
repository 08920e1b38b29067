"""UnitCommitment.jl's JSON. `case` reads the file, with each `thermal` unit and its `grid`."""
