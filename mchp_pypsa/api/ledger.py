"""Every payment of a result, row by row."""

import warnings
from collections.abc import Mapping

import pandas as pd
import xarray as xr

from mchp_pypsa.api.arguments import billed_result
from mchp_pypsa.errors import MarketWarning, listed
from mchp_pypsa.settlement.money.ledger import ledger_of


def ledger(
    result: xr.Dataset, side_payments: str | Mapping[str, str] | None = None
) -> pd.DataFrame:
    """List who pays and who is paid. Every other sum of money in a result is a sum over this.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.
    side_payments : str or dict, optional
        "lost_opportunity", "as_committed", "make_whole" or "none", or a dict of these by rule. By
        default, those that the result was priced with. Another choice needs no new solve.

    Returns
    -------
    pandas.DataFrame
        The columns `rule`, `day`, `scenario` if there are several, `market`, `party`, `item`,
        `amount`, `owner`, `carrier` and `zone`. An amount that is received is positive. Amounts of
        nothing are left out, but for the operator's. A day that failed has only those, as NaN.

    Raises
    ------
    InputError
        If the market was not cleared, a name is unknown, or the result of an earlier release lacks
        what the side payments need.

    Examples
    --------
    >>> rows = mchp.ledger(mchp.price(mchp.read("borokhov-8"), "marginal"), "make_whole")
    >>> rows.query("item == 'side payment'")[["party", "amount"]].round(2).values.tolist()
    [['Generator:producer 1', 20.0], ['operator', -20.0]]
    """
    table = ledger_of(billed_result(result, side_payments))
    if len(failed := table["day"][table["amount"].isna()].unique()):
        notice = (
            f"The days {listed(failed)} have no result, and a sum that skips NaN leaves them out."
        )
        warnings.warn(notice, MarketWarning, stacklevel=2)
    return table
