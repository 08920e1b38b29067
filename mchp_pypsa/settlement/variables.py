"""The variables of a result: their dimensions, units and meaning."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mchp_pypsa.market.kinds import MONEY, PRICE, ResultVariable
from mchp_pypsa.market.market import Market

FORMAT_VERSION = 2
INPUTS, MARKET = "inputs_digest", "market_digest"  # attributes that say what a day has cleared
STAGES = "stage_seconds"  # the attribute, since unlike the variables it differs from run to run

_BY_BUS, _BY_BRANCH = ("snapshot", "bus"), ("snapshot", "branch")
_BY_INTERFACE = ("snapshot", "interface")
_SCHEDULE, _BY_PARTICIPANT = ("snapshot", "participant"), ("participant",)
_BY_ITEM = ("snapshot", "item", "participant")

Description = tuple[tuple[str, ...], str, str]  # dimensions, units and meaning

# Those that differ between rules also have a leading `rule` dimension. Prices and penalties
# are not listed here, since each kind declares its own: see `declared_variables`.
VARIABLES: dict[str, Description] = {
    "price_min": (_BY_BUS, PRICE, "least optimal price"),
    "price_max": (_BY_BUS, PRICE, "greatest optimal price"),
    "price_energy": (_BY_BUS, PRICE, "energy part of the price"),
    "price_congestion": (_BY_BUS, PRICE, "congestion part of the price"),
    "price_loss": (_BY_BUS, PRICE, "loss part of the price"),
    "weighting": (("snapshot",), "h", "snapshot weighting"),
    "load": (_BY_BUS, "MW", "fixed load"),
    "net_position": (_BY_BUS, "MW", "exports less imports"),
    "dispatch": (_SCHEDULE, "MW", "cleared dispatch"),
    "status": (_SCHEDULE, "1", "cleared status"),
    "reserve": (_SCHEDULE, "MW", "cleared spinning reserve"),
    "state_of_charge": (_SCHEDULE, "MWh", "energy stored"),
    "reserve_held": (("snapshot", "product", "participant"), "MW", "cleared reserve product"),
    "regulation_status": (_SCHEDULE, "1", "cleared choice to keep to the regulating range"),
    "requirement_mw": (
        ("snapshot", "requirement"),
        "MW",
        "reserve required, less what it includes",
    ),
    "product_price": (("snapshot", "product", "bus"), PRICE, "price of a reserve product"),
    "reserve_revenue": (("product", "participant"), MONEY, "paid for the reserve product held"),
    "interface_flow": (_BY_INTERFACE, "MW", "weighted sum of flows"),
    "interface_lower": (_BY_INTERFACE, "MW", "least flow on the interface"),
    "interface_upper": (_BY_INTERFACE, "MW", "greatest flow on the interface"),
    "interface_price": (_BY_INTERFACE, PRICE, "value of one more MW on the interface"),
    "interface_rent": (_BY_INTERFACE, MONEY, "the interface's part of the congestion rent"),
    "flow": (_BY_BRANCH, "MW", "flow from bus0 to bus1"),
    "flow_limit": (_BY_BRANCH, "MW", "greatest flow from bus0 to bus1"),
    "cost": (_BY_PARTICIPANT, MONEY, "cost of the cleared schedule, less its benefit"),
    "sales": (_BY_PARTICIPANT, "MWh", "energy sold, less energy bought"),
    "profit": (_BY_PARTICIPANT, MONEY, "profit on the cleared schedule"),
    "best_profit": (_BY_PARTICIPANT, MONEY, "best profit in the opportunity set"),
    "own_best_profit": (_BY_PARTICIPANT, MONEY, "best profit under own constraints"),
    "uplift": (_BY_PARTICIPANT, MONEY, "lost profit"),
    "injection": (_SCHEDULE, "MW", "net power put into the system"),
    "snapshot_cost": (_SCHEDULE, MONEY, "cost of the cleared schedule in the snapshot"),
    "payment": (
        _SCHEDULE,
        MONEY,
        "received at market prices, for energy, reserves and constraints",
    ),
    "receipts": (_BY_ITEM, MONEY, "received for its whole volumes at this market's prices"),
    "port_injection": (("snapshot", "port"), "MW", "net power put in at one of its buses"),
    "reserve_bought": (_SCHEDULE, "MW", "spinning reserve, without a surplus held for nothing"),
    "offer_bought": (("snapshot", "offer"), "MW", "reserve, without a surplus held for nothing"),
    "offer_counts": (("requirement", "offer"), "1", "whether it counts toward the requirement"),
    "self_scheduled": (_SCHEDULE, "1", "whether its own terms make it run"),
    "initial_run": (_BY_PARTICIPANT, "1", "snapshots for which its initial state keeps it on"),
    "committed_uplift": (_BY_PARTICIPANT, MONEY, "profit lost at the cleared commitment"),
    "avoidable_loss": (_BY_PARTICIPANT, MONEY, "loss that it could have avoided by trading less"),
    "side_payment": (_BY_PARTICIPANT, MONEY, "paid on the side"),
    "lost_opportunity": (_BY_PARTICIPANT, MONEY, "what side_payments='lost_opportunity' pays"),
    "payable_loss": (_BY_PARTICIPANT, MONEY, "what side_payments='make_whole' pays"),
    "plugin_charge": (("snapshot", "payer"), MONEY, "a plugin's share of this market's uplift"),
    "position_value": (_BY_ITEM, MONEY, "the earlier positions at this market's prices"),
    "position_bill": (("snapshot", "payer"), MONEY, "its earlier position at this market's price"),
    "undelivered": (_SCHEDULE, "1", "share of its position for which it now lacks the capacity"),
    "daily_make_whole": (
        ("earlier_day", "participant"),
        MONEY,
        "loss over both markets, in a day of the earlier one",
    ),
    "withdrawal": (("snapshot", "payer"), "MW", "power taken, without what is shed"),
    "energy_bill": (("payer",), MONEY, "paid at market prices"),
    "snapshot_bill": (("snapshot", "payer"), MONEY, "its whole withdrawal at this market's price"),
    "uplift_charge": (("payer",), MONEY, "charged for side payments, FTRs and redispatch"),
    "reserve_charge": (("payer",), MONEY, "charged for reserves"),
    "reserve_payment": (
        (),
        MONEY,
        "paid for all reserves; in a later market, for their deviations",
    ),
    "unfunded": ((), MONEY, "side payments and reserves that no payer can be charged"),
    "all_in_price": (("bus",), PRICE, "what its consumers pay in all, for each MWh"),
    "consumer_cost": ((), MONEY, "what loads and bids pay for energy, reserves and charges"),
    "consumer_cost_less_rent": ((), MONEY, "the same, with the rent that is left handed back"),
    "to_charge": ((), MONEY, "uplift that is to be charged"),
    "taken": (("payer",), "MWh", "energy taken"),
    "most_charge": (("payer",), MONEY, "most that it can be charged, within its bid"),
    "deviation": (_SCHEDULE, "MW", "injection less the earlier position"),
    "reserve_deviation": (
        ("snapshot", "product", "participant"),
        "MW",
        "reserve bought, less the earlier position",
    ),
    "deviation_payment": (_SCHEDULE, MONEY, "received for deviations in the later market"),
    "hedge": (_BY_PARTICIPANT, MONEY, "what the earlier positions add to the later profit"),
    "later_rent": ((), MONEY, "congestion rent on the deviations"),
    "earlier_rent": ((), MONEY, "congestion rent in the earlier market"),
    "earlier_day_number": (("snapshot",), "1", "which of the earlier market's days it lies in"),
    "earlier_is_partial": (("snapshot",), "1", "whether the earlier market has further hours"),
    "earlier_is_last": (("snapshot",), "1", "whether the earlier market ends with it"),
    "redispatch_up": (_BY_PARTICIPANT, "MWh", "injection above the earlier position"),
    "redispatch_down": (_BY_PARTICIPANT, "MWh", "injection below the earlier position"),
    "redispatch_cost": (_BY_PARTICIPANT, MONEY, "paid for what its cost changes by"),
    "make_whole": (_BY_PARTICIPANT, MONEY, "loss on the cleared schedule"),
    "best_dispatch": (_SCHEDULE, "MW", "most profitable schedule in the opportunity set"),
    "own_best_dispatch": (_SCHEDULE, "MW", "most profitable schedule under own constraints"),
    "congestion_rent": (_BY_BRANCH, MONEY, "congestion rent"),
    "shadow_price": (_BY_BRANCH, PRICE, "value of one more MW from bus0 to bus1"),
    "binding_shadow_price": (("binding",), PRICE, "part of a shadow price that one limit causes"),
    "best_flow": (_BY_BRANCH, "MW", "feasible flow that earns the most"),
    "ftr_uplift_by_branch": (_BY_BRANCH, MONEY, "FTR uplift on the branch's unused capacity"),
    "worst_case_injection": (_BY_BUS, "MW", "net injection of the flows that earn the grid most"),
    "sets_price": (_SCHEDULE, "1", "whether the participant is indifferent at these prices"),
    "out_of_reach": (_BY_PARTICIPANT, "1", "why own_best_dispatch does not count, or 0 if it does"),
    "held_back_mw": (("held_back",), "MW", "net injection to which a limit holds a participant"),
    "held_back_own_mw": (("held_back",), "MW", "net injection that its own constraints allow"),
    "accepted_ratio": (("order",), "1", "share of the order's MWh that was accepted"),
    "order_profit": (("order",), MONEY, "profit on what was accepted"),
    "paradoxically_accepted": (("order",), "1", "whether it loses, even with its linked blocks"),
    "paradoxically_rejected": (("order",), "1", "whether it was rejected, and would have gained"),
    "ftr_payout": (("ftr",), MONEY, "owed to the right"),
    "ftr_prorated_payout": (("ftr",), MONEY, "paid to the right out of rent alone"),
    "holder_payout": (("holder",), MONEY, "owed to the holder's rights"),
    "holder_prorated_payout": (("holder",), MONEY, "paid to the holder out of rent alone"),
    "ftr_shortfall": ((), MONEY, "uplift that pays the given rights in full"),
    "ftr_funding_ratio": ((), "1", "share of positive amounts that proration pays"),
    "ftr_mw": (("ftr",), "MW", "size of the right, negative if sold"),
    "ftr_purchase_cost": (("ftr",), MONEY, "paid for the right, for its whole term"),
    "ftr_overload": (_BY_BRANCH, "MW", "flow of all rights at once beyond the limit"),
    "ftr_feasible": ((), "1", "whether the rights are simultaneously feasible"),
    "mix_weight": (("mix",), "1", "weight of a schedule in the mix that proves the lower bound"),
    "curve_mw": (("step",), "MW", "width of a step of an offer or bid curve"),
    "curve_price": (("step",), PRICE, "price of a step of an offer or bid curve"),
    "ftr_uplift": ((), MONEY, "the grid's lost profit: without overflows, the worst FTR shortfall"),
    "constraint_uplift": ((), MONEY, "price times slack of inequality constraints"),
    "total_uplift": ((), MONEY, "total uplift"),
    "total_uplift_lower_bound": ((), MONEY, "proven lower bound on the rule's total uplift"),
    "optimal_uplift_min": ((), MONEY, "least total uplift possible at the optimal dispatch"),
    "optimal_uplift_max": ((), MONEY, "most total uplift possible at the optimal dispatch"),
    "time_limit_reached": ((), "1", "whether time cut any step short, so that a rerun may differ"),
    "dual_value": ((), MONEY, "value of the dual function"),
    "dual_value_upper_bound": ((), MONEY, "proven upper bound on the rule's dual value"),
    "load_payment": ((), MONEY, "payment by fixed loads for energy"),
    "statement": (("party",), MONEY, "received, or paid if negative"),
    "converged": ((), "1", "whether the rule's bounds meet"),
    "limit_proved": ((), "1", "whether the modified prices are proved to be the limit in ε"),
    "seconds": ((), "s", "time that the rule took, given the dispatch"),
    "total_cost": ((), MONEY, "cost of the dispatch, less consumers' benefit"),
    "total_cost_lower_bound": ((), MONEY, "proven lower bound on the cost of any dispatch"),
    "cost_above_optimum": (
        (),
        MONEY,
        "what a plugin's clearing costs above the cheapest one found",
    ),
    "clearing_lower_bound": ((), MONEY, "cost below which a plugin's clearing has no dispatch"),
}
READINGS = ("dispatch", "status", "reserve", "state_of_charge", "reserve_held", "regulation_status")
BY_COMPONENT = tuple(f"component_{name}" for name in READINGS)
TABLES = (*READINGS, *BY_COMPONENT, "flow")  # which together fix a dispatch
for _name in READINGS:
    _dims, _units, _meaning = VARIABLES[_name]
    VARIABLES[f"component_{_name}"] = ((*_dims[:-1], "component"), _units, _meaning)
for _name in TABLES:
    _dims, _units, _meaning = VARIABLES[_name]
    _meaning = _meaning.removeprefix("cleared ")
    VARIABLES[f"witness_{_name}"] = (("witness", *_dims), _units, f"{_meaning} in a witness")
    VARIABLES[f"mix_{_name}"] = (("mix", *_dims[:-1]), _units, f"{_meaning} in the proving mix")
for _name in (
    *("payment", "energy_bill", "uplift_charge", "reserve_charge", "unfunded"),
    *("statement", "load_payment"),
):
    _dims, _units, _meaning = VARIABLES[_name]
    VARIABLES[f"earlier_{_name}"] = (_dims, _units, f"{_meaning}, in the earlier market")


def declared_variables(market: Market) -> dict[str, Description]:
    """The price of each kind of coupling row, and the amount and cost of each kind of penalty."""
    found = [(tuple(rows.axes), rows.kind.price) for rows in market.row_kinds]
    for dims, price in found[1:]:  # The ranges of the energy price are among `VARIABLES`.
        for end, word in (("min", "least"), ("max", "greatest")):
            found.append(
                (dims, ResultVariable(f"{price.name}_{end}", price.units, f"{word} optimal price"))
            )
    for kind, _, axis in market.penalties:
        rows = kind.relaxes and market.rows_of(kind.relaxes)
        dims = tuple(rows.axes) if rows else _BY_BRANCH
        found.append((dims if axis is None else ("snapshot", axis.name), kind.amount))
        found += [((), kind.cost)] if kind.cost else []
    return {each.name: (dims, each.units, each.long_name) for dims, each in found}


def dataset(values: dict[str, Any], market: Market | None = None) -> xr.Dataset:
    """Label plain arrays with the dimensions and attributes that belong to their names."""
    known = VARIABLES | (declared_variables(market) if market else {})
    variables = {}
    for name, value in values.items():
        dims, units, long_name = known[name]
        variables[name] = xr.Variable(dims, value, {"units": units, "long_name": long_name})
    return xr.Dataset(variables)


def described(values: Mapping[str, Any], by_rule: bool = False) -> dict[str, xr.Variable]:
    """The same, for a Dataset that has been put together. `by_rule` adds a first dimension."""
    return {
        name: xr.Variable(("rule",) * by_rule + dims, value, {"units": units, "long_name": meaning})
        for name, value in values.items()
        for dims, units, meaning in [VARIABLES[name]]
    }


def with_inventory(result: xr.Dataset) -> xr.Dataset:
    """With a list of its variables, by which an audit knows that none has been removed."""
    return result.assign_attrs(variables=json.dumps(sorted(map(str, result.variables))))


def stage_times(seconds: Mapping[str, float]) -> str:
    """The value of the attribute `STAGES`."""
    return json.dumps({name: round(each, 3) for name, each in seconds.items()})


def text(labels: Any) -> Any:
    return np.array(list(labels), dtype=str)
