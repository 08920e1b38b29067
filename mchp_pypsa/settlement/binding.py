"""The limits that bind: each one's branch, snapshot, outage and shadow price, as one list."""

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.settlement.variables import dataset, text
from mchp_pypsa.solve.subproblems.network import GridSubproblem, MaximumRent

BINDS = 1e-6  # a shadow price below this is rounding


def binding_limits(grid: GridSubproblem, rent: MaximumRent) -> pd.DataFrame:
    """Snapshots and branches are numbers here."""
    market, limits, price = grid.market, rent.limits, grid.shadow_prices(rent)
    at = (abs(price) > BINDS * market.scale.price) & (market.branch[grid.at][limits.column] >= 0)
    snapshot, branch = (
        each[grid.at][limits.column[at]] for each in (market.snapshot, market.branch)
    )
    places = {"snapshot": snapshot, "branch": branch, "outage": limits.outage[at]}
    table = pd.DataFrame({**places, "price": price[at]})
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
