"""Network → linopy model → market.

`model` lists the families of rows that we write in place of PyPSA's or beside them: `statuses`,
`commitment` (from `limits`), `costs`, `reserves`, `overflow` and `kirchhoff` (from `impedance`). They
read the network through `attributes` and add rows through `rows`, after `size` has checked that it
fits, and `prepare`, `expansion` and `rolling` have readied a working copy. `security` states the
limits after outages beside the model, and `secured` puts them into the copy that a rule gets.

`compile` turns the model's `arrays` into a market: `ownership` gives each column to a block,
`scaling` sets the units, `wiring` finds the grid, and `fast_path` picks the units that it can.

`held` moves a dispatch out of a solved network and back, `violations` says which limits it breaks,
`fingerprint` identifies a network, and `quiet` keeps PyPSA silent and offline.
"""
