"""A nodal network → a zonal one, which is then priced like any other.

`aggregation` is the way through. `assignment` gives each bus its zone. Trade between zones is
limited by `transfer_capacities`, or by a `flow_based` domain, which rests on the shift keys and the
flows of `base_case`. Either also gives the `restated_limits` of the nodal network.
`formulation/network/zoning.py` says how the result states all that.
"""
