"""What is settled over longer than a study's day: FTRs by month."""

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.settlement.grid.rights import payouts
from mchp_pypsa.settlement.variables import VARIABLES, text


def monthly_funding(study: xr.Dataset) -> xr.Dataset:
    """One day's spare rent covers another's shortfall. A month with a failed day is NaN.

    A day is in the month in which it begins. Without dates, the study is one month.
    """
    days = study.indexes["day"]
    months = days.strftime("%Y-%m") if isinstance(days, pd.DatetimeIndex) else ["all"] * len(days)
    month = xr.DataArray(text(months), dims="day", name="month")
    rent = study["congestion_rent"].sum("branch").groupby(study["snapshot_day"].rename("day")).sum()
    owed, rent = (
        each.reset_coords(drop=True).groupby(month).sum() for each in (study["ftr_payout"], rent)
    )
    outer = [dim for dim in ("scenario", "month", "rule") if dim in owed.dims]
    owed = owed.transpose(*outer, "ftr")
    rent = rent.transpose(*outer)
    holder = study.indexes["holder"].get_indexer(study["ftr_holder"].values)
    settled = [
        payouts(owed.values[at], holder, rent.values[at].item()) for at in np.ndindex(rent.shape)
    ]
    missing = study["dual_value"].isnull().reset_coords(drop=True).groupby(month).any()
    failed = missing.transpose(*outer).values
    variables = {}
    for name in settled[0]:
        dims, units, meaning = VARIABLES[name]
        values = np.reshape([each[name] for each in settled], rent.shape + (-1,) * len(dims))
        values = np.where(failed.reshape(failed.shape + (1,) * len(dims)), np.nan, values)
        about = {"units": units, "long_name": f"{meaning}, over a month"}
        variables[f"monthly_{name}"] = ((*outer, *dims), values, about)
    return xr.Dataset(variables, {"month": text(owed["month"].values)})
