"""Pricing one market."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pypsa
import xarray as xr

from mchp_pypsa.api.arguments import checked_request
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.pipeline import price_later_market, price_network
from mchp_pypsa.plugin.hooks import Charging, Clearing, Rule


def price(
    n: pypsa.Network,
    rules: Iterable[str | Rule] | str | None = None,
    *,
    sets: str = "exact",
    stay_out: str = "least_cost",
    mip_gap: float | None = None,
    time_limit: float | None = None,
    price_ranges: bool | Mapping[str, Any] = False,
    ftrs: Any = None,
    extra_functionality: ExtraFunctionality | None = None,
    clear: bool | Literal["afresh"] = True,
    hubs: Any = None,
    reference_bus: str | None = None,
    transmission_losses: bool | dict[str, Any] = False,
    branch_outages: Sequence[str] | bool = False,
    value_of_lost_load: float | None = None,
    over_generation_cost: float | None = None,
    ignore: Sequence[str] = (),
    clearing: str | Clearing | None = None,
    solver_name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    after: Any = None,
    recommit: Literal["fast", "all", "none"] = "fast",
    deviations: Literal["price", "cost"] = "price",
    move_price: float = 0.0,
    side_payments: str | Mapping[str, str] | None = None,
    charging: str | Charging | None = None,
    **options: Any,
) -> xr.Dataset:
    """Clear a market, price it under each rule, and settle uplifts and rents.

    Parameters
    ----------
    n : pypsa.Network
        The market, which is not changed. If it is solved, its own dispatch is priced.
    rules : str, Rule or a list of them, optional
        By default "marginal", "convex_hull" and "modified_convex_hull".
    sets : {"exact", "limits"}
        What the modified rule counts as a lost opportunity: the schedules that a central dispatch
        could have given, or any within the most that it could have given in each snapshot.
    stay_out : {"least_cost", "least_volume"}
        Which ways of not taking part the modified rule always counts.
    mip_gap : float, optional
        The relative gap at which clearing stops. What the dispatch costs above the optimum is part
        of every total uplift. By default, the less of 0.0001 and 1% of the convex hull's uplift,
        for as long as the search promises to reach that.
    time_limit : float, optional
        Seconds for the whole call, 300 by default, of which clearing may take 60%. When they run
        out, the best dispatch and prices come back with their bounds, and `converged` is false.
        If there is none yet, an error says so.
    price_ranges : bool or dict
        Also find the least and greatest optimal prices: everywhere, or where a dict such as
        `{"bus": [...], "snapshot": [...]}` says.
    ftrs : DataFrame or path, optional
        Financial transmission rights to settle, with the columns `source`, `sink` and `mw`.
    extra_functionality : callable, optional
        Called as `f(n, snapshots)` to add to `n.model`, as in `n.optimize()`.
    clear : bool or "afresh"
        False gives convex hull prices without a dispatch. "afresh" clears a solved network again.
    hubs : dict, DataFrame or path, optional
        The buses and weights of the hubs that `ftrs` name.
    reference_bus : str, optional
        The bus whose price is the energy part of all. By default that is the mean weighted by load.
    transmission_losses : bool or dict
        Line losses, as in `n.optimize()`.
    branch_outages : list of str, or bool
        The branches whose loss the dispatch must survive, or True for all that can be lost.
    value_of_lost_load : float, optional
        The price at which any load may be shed. Without it, only loads with an attribute of that
        name may be, and any other shortage is infeasible.
    over_generation_cost : float, optional
        The cost per MWh at which any bus may spill power that nobody takes. Its price is then
        minus this.
    ignore : list of str
        Columns and series, also of `ftrs`, to price without although they seem to matter.
    clearing : str or Clearing, optional
        A plugin's way to choose the dispatch, in place of the cheapest or the network's own.
    solver_name : str, optional
        The solver that searches for the dispatch, as in `n.optimize()`. By default "highs".
    solver_options : dict, optional
        That solver's own options. Its relative gap stands for `mip_gap`.
    after : xarray.Dataset or path, optional
        The result of an earlier market, which this one follows. Money is then over both.
    recommit : {"fast", "all", "none"}
        Whose commitment may differ from that result's. Fast units have minimum times within an
        hour, or the attribute `fast_start`.
    deviations : {"price", "cost"}
        Whether deviations from it are paid at the later prices, or at their cost, as in redispatch.
    move_price : float
        A cost on each MWh of deviation, which keeps needless moves out.
    side_payments : str or dict, optional
        What is paid beside the prices: "lost_opportunity", "as_committed", "make_whole" or "none",
        or a dict of these by rule. By default the first, or what the result in `after` pays.
    charging : str or Charging, optional
        A plugin's way to charge the uplift, in place of by the MWh.
    **options
        The rules' own options, such as the modified rule's `penalties`, `uplift_gap` and
        `keep_own_sets`. `encoding`, `decimal` and `day_first` say how the file of `ftrs` is spelt.

    Returns
    -------
    xarray.Dataset
        `price` by rule, snapshot and bus; `dispatch`; `uplift` by rule and participant;
        `total_uplift` and `converged` by rule; and more, each with `units` and `long_name`.
        `attrs["notices"]` repeats every MarketWarning.

    Raises
    ------
    InputError
        If the network or an argument is wrong, or the solver is missing or unlicensed.
    InfeasibleError
        If no dispatch meets the constraints.
    PluginError
        If a rule fails. Its `result` holds the other rules' results.
    SolverError
        If the solver finds no dispatch that can be trusted, or time or memory runs out. If the
        convex hull had been solved by then, its `result` holds those prices and a bound on cost.

    Examples
    --------
    >>> result = mchp.price(mchp.read("borokhov-8"))
    >>> result["total_uplift"].values.round(2).tolist()
    [1020.0, 515.0, 0.0]
    """
    keywords = {name: value for name, value in locals().items() if name in KEYWORDS}
    request = checked_request(rules, keywords, options)
    return price_later_market(n, request) if request.later else price_network(n, request)


KEYWORDS: dict[str, Any] = dict(price.__kwdefaults__ or {})  # with their defaults
