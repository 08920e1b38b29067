"""The rules side by side."""

import pandas as pd
import xarray as xr

from mchp_pypsa.report.comparison import comparison


def compare(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate the figures by which the literature compares pricing rules.

    Prices are weighted by fixed load, or evenly where there is none. Volatility is the standard
    deviation over time of the mean price. A participant is paradoxically accepted if it trades
    at a loss, and rejected if it does not trade although it could have made a profit.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.

    Returns
    -------
    pandas.DataFrame
        A row for each rule, and for each scenario of a study.

    Raises
    ------
    KeyError
        If the Dataset lacks a result's variables.

    Examples
    --------
    >>> mchp.compare(mchp.price(mchp.read("borokhov-8")))["make_whole"].round(2).tolist()
    [20.0, 5.0, 0.0]
    """
    return comparison(result)
