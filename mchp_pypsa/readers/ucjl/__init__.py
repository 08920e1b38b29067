"""UnitCommitment.jl's JSON. `case` reads the file, and `thermal` each thermal unit in it."""
