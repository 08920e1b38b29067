"""Checking a result against its network, without the dynamic program or the dual solver."""

import json
from typing import Any

import pypsa
import xarray as xr

from mchp_pypsa.api.arguments import checked_result, seconds_allowed
from mchp_pypsa.audit.check import Check
from mchp_pypsa.audit.market import audit_market
from mchp_pypsa.audit.money import audit_ledger, audit_positions, is_whole, positions_again
from mchp_pypsa.audit.study import audit_study
from mchp_pypsa.errors import InputError, unknown, within_memory
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.formulation.network.fingerprint import fingerprint
from mchp_pypsa.later.earlier import opened
from mchp_pypsa.later.holding import market_as_priced
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.zones.aggregation import ZONAL_SETTINGS


@within_memory()
def verify(
    n: pypsa.Network,
    result: xr.Dataset,
    *,
    time_limit: float | None = None,
    extra_functionality: ExtraFunctionality | None = None,
    after: Any = None,
    scenarios: Any = None,
    **zoning: Any,
) -> list[Check]:
    """Audit a result against its network, without the dynamic program or the dual solver.

    Parameters
    ----------
    n : pypsa.Network
        The network that was priced.
    result : xarray.Dataset
        From `price` or `study`. The proofs of a study's lower bounds are in its folder, and are
        checked if it was opened from there.
    time_limit : float, optional
        Seconds for proving best profits in the modified sets, 300 by default. In a study, they are
        for each day.
    extra_functionality : callable, optional
        The function that `price` was given, if any.
    after : xarray.Dataset or path, optional
        The result that it follows. Without it, the positions that it records are taken on trust.
    scenarios : path, dict or callable, optional
        Those that a study was given.
    **zoning
        The keywords of `zonal` that a study was given.

    Returns
    -------
    list
        Every check made, with its `subject`, whether it `passed`, and a `detail` if not.

    Raises
    ------
    InputError
        If the result has no dispatch, or needs `extra_functionality` or `scenarios`.

    Examples
    --------
    >>> n = mchp.read("borokhov-3")
    >>> all(check.passed for check in mchp.verify(n, mchp.price(n)))
    True
    """
    seconds = seconds_allowed(time_limit)
    for name in sorted(set(zoning) - set(ZONAL_SETTINGS)):
        raise unknown("option", name, ZONAL_SETTINGS)
    result = checked_result(result)
    if not (whole := is_whole(result)).passed:
        return [whole]
    options = json.loads(result.attrs["options"])
    if options["extra_functionality"] and extra_functionality is None:
        raise InputError(
            "The result was priced with extra_functionality. Check it from Python, with "
            "verify(n, result, extra_functionality=...)."
        )
    if "dispatch" not in result:
        raise InputError("The result has no dispatch to check, since the market was not cleared.")
    if "day" in result.dims:
        checks = audit_study(
            n, result, scenarios, zoning, opened(after), extra_functionality, seconds
        )
    elif "fingerprint" not in result.attrs:
        raise InputError("This is a part of a study. Audit the whole of it.")
    elif scenarios is not None or zoning:
        raise InputError("scenarios and zones are for a study. Give the network that was priced.")
    else:
        checks = _one_market(n, result, after, extra_functionality, seconds)
    return [*checks, whole, *audit_ledger(result)]


def _one_market(
    n: pypsa.Network,
    result: xr.Dataset,
    after: Any,
    extra: ExtraFunctionality | None,
    seconds: float,
) -> list[Check]:
    same = fingerprint(n) == result.attrs["fingerprint"]
    advice = ""
    if not same and result.sizes["bus"] < len(n.c["Bus"].static):
        advice = "if that was a zonal market, give the same zones (--zones) and their options"
    checks = [Check("the network is the one that was priced", same, advice)]
    built = market_as_priced(n, result, extra)
    checks += audit_market(built, result, Clock(seconds))
    if after is not None and "position_value" in result:
        positions = positions_again(built.network, result, after, None)
        checks.append(audit_positions(built.network, result, positions))
    return checks
