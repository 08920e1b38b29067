"""Saying which prices are one of an unbounded range, and why."""

import numpy as np
import pypsa

from mchp_pypsa.errors import listed
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market

NAMED = 3  # prices in a notice


def unbounded_notice(n: pypsa.Network, market: Market, rule: str, endless: Array) -> list[str]:
    """`endless` is by (side, coupling row): whether the price has no lower end, and no upper."""
    rows = np.flatnonzero(endless.any(axis=0))
    if not len(rows):
        return []
    places = "; ".join(market.rows_around(row).describe(row) for row in rows[:NAMED])
    places += f"; and {len(rows) - NAMED} more" * (len(rows) > NAMED)
    moves = " or ".join(word for word, side in zip(("less", "more"), endless) if side.any())
    given = {"marginal": " at the cleared statuses", "convex_hull": ""}.get(
        rule, " under this rule"
    )
    return [
        f"some prices are one of an unbounded range, and so say little ({places}). The market "
        f"could supply no {moves} there{given}, at any price{_set_points(n, market, rows)}"
    ]


def _set_points(n: pypsa.Network, market: Market, rows: Array) -> str:
    """Names the set points in these rows' snapshots, such as `fix_optimal_dispatch` leaves."""
    times = np.unique(market.row_snapshot[rows[rows < market.balances]])
    fixed: dict[str, list[str]] = {}
    for kind, inputs in attributes.SET_POINTS.items():
        names = attributes.active(n, kind).index
        for attribute in inputs if len(names) else ():
            is_set = ~np.isnan(attributes.dense(n, kind, attribute, names)[times]).all(axis=0)
            if is_set.any():
                fixed.setdefault(attribute, []).extend(attributes.labelled(kind, names[is_set]))
    causes = [f"{attribute} fixes {listed(names, 3)}" for attribute, names in fixed.items()]
    return f": {', and '.join(causes)}. Unset that to let them set prices" if causes else ""
