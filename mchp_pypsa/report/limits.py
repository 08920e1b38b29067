"""The limits that bind, in words."""

import pandas as pd
import xarray as xr


def limits_in_words(result: xr.Dataset) -> pd.DataFrame:
    """Columns `rule`, `snapshot`, `limit` and `price`, the size of the shadow price.

    A result without the list of binding limits names only the branch.
    """
    if "binding" in result.dims:
        names = ["binding_rule", "binding_snapshot", "binding_branch", "binding_outage"]
        rule, snapshot, branch, outage = (result[name].values for name in names)
        limit = [f"{b} after the loss of {o}" if o else str(b) for b, o in zip(branch, outage)]
        price = result["binding_shadow_price"].values
        table = pd.DataFrame({"rule": rule, "snapshot": snapshot, "limit": limit, "price": price})
    else:
        prices = result["shadow_price"].to_series().rename("price")
        table = prices[prices.abs() > 1e-6].reset_index().rename(columns={"branch": "limit"})
    return table.assign(price=table["price"].abs()).sort_values("price", ascending=False)
