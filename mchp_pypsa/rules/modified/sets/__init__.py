"""What is known of the modified sets (12), from within and from without.

`modified_sets` joins the `inner` approximation to the outer one, which is `volume_limits` and the
proved profits of `outer`. `volume_capped` is the variant with one limit a snapshot. `profit_bounds`
closes the gap between the two at given prices.
"""
