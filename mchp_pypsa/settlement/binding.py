"""The limits that bind: each one's branch, snapshot, outage and shadow price, as one list."""

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.market.program import Array
from mchp_pypsa.settlement.variables import dataset, text
from mchp_pypsa.solve.grid import Grid

BINDS = 1e-6  # a shadow price below this is rounding


def binding_limits(grid: Grid, worth: Array) -> pd.DataFrame:
    """`worth` is by limit, as from `Grid.most_rent`. Snapshots and branches are numbers here."""
    market, limits = grid.market, grid.limits
    at = np.flatnonzero(abs(worth * limits.on_flow * limits.factor) > BINDS)
    at = at[market.branch[grid.at][limits.column[at]] >= 0]
    snapshot, branch = (
        each[grid.at][limits.column[at]] for each in (market.snapshot, market.branch)
    )
    places = {"snapshot": snapshot, "branch": branch, "outage": limits.outage[at]}
    price = (worth * limits.factor)[at] / market.hours[snapshot] * market.scale.price
    table = pd.DataFrame({**places, "price": price})
    return table.groupby(list(places), as_index=False).sum()


def binding_list(by_rule: dict[str, pd.DataFrame], snapshots: Array, branches: Array) -> xr.Dataset:
    tables = [table.assign(rule=rule) for rule, table in by_rule.items() if len(table)]
    if not tables:
        return xr.Dataset()
    table = pd.concat(tables)
    labels = {
        "binding_rule": text(table["rule"]),
        "binding_snapshot": snapshots[table["snapshot"]],
        "binding_branch": branches[table["branch"]],
        "binding_outage": np.r_[branches, [""]][table["outage"]],
    }
    listed = dataset({"binding_shadow_price": table["price"].to_numpy()})
    return listed.assign_coords({name: ("binding", each) for name, each in labels.items()})
