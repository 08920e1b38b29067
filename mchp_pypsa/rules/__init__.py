"""The three built-in rules, registered in `builtin` as any plugin's are.

Each is a function of a `ClearedMarket`. `convex_hull` needs only its labelled level, while
`marginal` and `modified` use its arrays.
"""
