"""What a plugin touches. The built-in rules and readers use nothing more to register and answer.

`hooks` names what a plugin offers, `registry` finds the plugins, and `options` checks their keyword
options. A rule is given a `cleared_market`, and returns `prices`. A clearing gets an `open_market`.
"""
