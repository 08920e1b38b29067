"""Network → linopy model → market.

`model` lists the families of rows that we write in place of PyPSA's or beside them: `statuses`,
`commitment` (from `limits`), `costs`, `reserves`, `overflow`, `kirchhoff` and `security` (from
`impedance`). They read the network through `attributes` and add rows through `rows`, after
`prepare`, `expansion` and `rolling` have readied a working copy.

`compile` turns the model's `arrays` into a market: `ownership` gives each column to a block,
`scaling` sets the units, and `fast_path` picks the units for the dynamic program.

`held` moves a dispatch out of a solved network and back, `violations` says which limits it breaks,
`fingerprint` identifies a network, and `quiet` keeps PyPSA silent and offline.
"""
