"""Files to networks: one reader for each format, registered in `builtin`.

Readers of other tools' formats fill a `draft`, with `storage` for what a StorageUnit cannot hold.
PyPSA's own formats go through its importer, and `gaps` names their missing values. `ftrs` reads
tables of rights, and `examples` lists the networks that ship. Cells are parsed in `..tables`.
"""
