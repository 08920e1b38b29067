"""Network → linopy model → market.

| Group, lowest first | Job |
|---|---|
| `roles`, `pypsa_roles`, `family`, `linopy_rows` | what a family of constraints works with |
| `network` | reads the PyPSA network, and readies a working copy |
| `constraints` | the families of constraints that replace PyPSA's or add to them |
| `model` | lists the families, and builds the linopy model |
| `compile` | cuts that model into blocks and coupling rows |
| `interop` | carries a compiled market's dispatch and errors back to PyPSA and linopy |
"""
