"""Network → linopy model → market.

`model` lists the families of rows that we write in place of PyPSA's or beside them: `statuses`,
`commitment` (from `limits`), `costs`, `reserves`, `orders`, `overflow` and `kirchhoff` (from
`impedance`). They read the network through `attributes` and add rows through `rows`, after `size`
has checked that it fits, and `prepare`, `horizon`, `expansion` and `rolling` have readied a
working copy.
`security` states the limits after outages beside the model, and `secured` puts them into a copy.

`compile` turns the model's `arrays` into a market: `ownership` gives each column to a block, by the
`groups` that have one participant. `scaling` sets the units, `wiring` finds the grid, `readings`
makes the tables, and `fast_path` picks the units for the dynamic program.

`held` moves a dispatch out of a solved network and back, `violations` says which limits it breaks,
and `conflicts` which attributes leave a participant no schedule. `fingerprint` identifies a
network, and `quiet` keeps PyPSA silent and offline.
"""
