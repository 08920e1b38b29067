"""The rights that would cost the operator the most."""

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import unknown
from mchp_pypsa.settlement.parties import joined_buses


def worst_case_ftrs(result: xr.Dataset, rule: str) -> pd.DataFrame:
    """Find a feasible portfolio of rights whose shortfall is a rule's `ftr_uplift`.

    Where lines may overflow, this is the portfolio of the flows that earn the grid most. Its
    shortfall is then `ftr_uplift` less `total_overflow_cost`, if those flows keep to the ratings.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`.
    rule : str
        The rule at whose prices the rights are owed.

    Returns
    -------
    pandas.DataFrame
        The columns `source`, `sink`, `mw` and `snapshot`, as `price` takes them in `ftrs`.

    Raises
    ------
    InputError
        If the result lacks the rule.

    Examples
    --------
    >>> result = mchp.price(mchp.read("borokhov-8"), "convex_hull")
    >>> mchp.worst_case_ftrs(result, "convex_hull")[["source", "sink"]].values.tolist()
    [['node 2', 'node 1']]
    """
    if rule not in result["rule"].values:
        raise unknown("rule in this result", rule, result["rule"].values)
    buses = result.indexes["bus"]
    rows = []
    zone = joined_buses(result)
    injections = result["worst_case_injection"].sel(rule=rule).values
    for snapshot, injection in zip(result.indexes["snapshot"], injections):
        for members in (np.flatnonzero(zone == each) for each in np.unique(zone)):
            # Lay sources and sinks along one line of MW, and pair them where they overlap.
            given, taken = (np.cumsum((side * injection[members]).clip(min=0)) for side in (1, -1))
            cuts = np.unique(np.r_[0, given, taken].clip(max=min(given[-1], taken[-1])))
            middles = (cuts[1:] + cuts[:-1]) / 2
            widths = np.diff(cuts)
            for middle, mw in zip(middles[widths > 1e-9], widths[widths > 1e-9]):
                source, sink = (members[np.searchsorted(each, middle)] for each in (given, taken))
                rows.append((buses[source], buses[sink], mw, snapshot))
    return pd.DataFrame(rows, columns=["source", "sink", "mw", "snapshot"])
