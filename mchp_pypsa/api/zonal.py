"""Turning a nodal network into a zonal one."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import pypsa

from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.checks import check_network
from mchp_pypsa.errors import MarketWarning
from mchp_pypsa.zones.aggregation import Zoning, zonal_network


def zonal(
    n: pypsa.Network,
    zones: Any,
    coupling: Literal["ntc", "flow_based"] = "ntc",
    *,
    share: float = 1.0,
    capacities: Any = None,
    threshold: float = 0.05,
    min_ram: float = 0.7,
    reliability_margin: float = 0.0,
    shift_keys: Any = "dispatchable",
    base_case: Any = None,
    branch_outages: Sequence[str] | bool = False,
    ignore: Sequence[str] = (),
) -> pypsa.Network:
    """Merge a network's buses into bidding zones, coupled as in Europe's day-ahead market.

    Parameters
    ----------
    n : pypsa.Network
        The nodal market, which is not changed.
    zones : str, dict or path
        A bus attribute, the zones by bus, or a table with the columns `bus` and `zone`.
    coupling : {"ntc", "flow_based"}
        Whether trade is limited by a transfer capacity on each border, or by a flow-based domain.
    share : float
        For "ntc": the share of the ratings across a border that it carries.
    capacities : DataFrame, dict or path, optional
        For "ntc", in place of that: a table with the columns `from`, `to`, `mw` and optionally
        `snapshot`, or MW by (from, to).
    threshold : float
        For "flow_based": the zone-to-zone PTDF from which a branch within a zone is critical.
        One between zones always is.
    min_ram : float
        For "flow_based": the share of a critical branch's rating that trade may always use.
    reliability_margin : float
        For "flow_based": the share of that rating which is kept back for errors of the forecast.
    shift_keys : str, dict or path
        For "flow_based": where a zone's output changes. "dispatchable" weights its buses by such
        capacity, and "flat" alike. Else weights by bus, given as `zones` are, in a column `weight`.
    base_case : xarray.Dataset, path or pypsa.Network, optional
        For "flow_based": a nodal result or solved network, whose flows are the forecast. By
        default, those of a merit order with no grid.
    branch_outages : list of str, or bool
        For "flow_based": the branches after whose loss the limits hold too, or True for all.
    ignore : list of str
        As for `price`.

    Returns
    -------
    pypsa.Network
        With a bus for each zone, and the same participants. What it leaves out is named in a
        MarketWarning, and in every result.

    Raises
    ------
    InputError
        If the network or an argument is wrong, a bus has no zone, a zone has no generation to
        shift, or a plant's fuel bus would become part of a zone.

    Examples
    --------
    >>> n = mchp.read("reserve-day")
    >>> mchp.zonal(n, "zone", "flow_based").buses.index.tolist()
    ['north', 'south']
    """
    check_network(n)
    model = model_options(branch_outages=branch_outages, ignore=ignore)
    options = Zoning(
        *(zones, coupling, share, capacities, threshold, min_ram, shift_keys, base_case),
        *(model.branch_outages, model.ignore, reliability_margin),
    )
    derived, notices = zonal_network(n, options)
    for notice in notices:
        warnings.warn(notice, MarketWarning, stacklevel=2)
    return derived
