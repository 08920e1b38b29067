"""The rules side by side."""

from collections.abc import Mapping
from typing import Literal

import pandas as pd
import xarray as xr

from mchp_pypsa.api.arguments import billed_result
from mchp_pypsa.report.comparison import comparison
from mchp_pypsa.report.groups import by_group


def compare(
    result: xr.Dataset,
    by: Literal["carrier", "owner", "zone"] | None = None,
    side_payments: str | Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Tabulate the figures by which the literature compares pricing rules.

    Prices are weighted by fixed load, or evenly where there is none. Volatility is the standard
    deviation over time of the mean price. A participant is paradoxically accepted if it trades
    at a loss, and rejected if it does not trade although it could have made a profit.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.
    by : {"carrier", "owner", "zone"}, optional
        Give each group's whole position instead: its `energy`, `reserves`, `constraints`,
        `redispatch`, `side_payments`, `charges` and `ftrs`, which less its `cost` are its `profit`.
    side_payments : str or dict, optional
        As for `ledger`.

    Returns
    -------
    pandas.DataFrame
        A row for each rule, and for each scenario of a study. With `by`, for each group too.

    Raises
    ------
    InputError
        If a name is unknown, or the result lacks what the side payments need.

    Examples
    --------
    >>> mchp.compare(mchp.price(mchp.read("borokhov-8")))["make_whole"].round(2).tolist()
    [20.0, 5.0, 0.0]
    """
    result = billed_result(result, side_payments)
    return comparison(result) if by is None else by_group(result, by)
