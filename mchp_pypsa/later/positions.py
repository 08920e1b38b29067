"""The earlier positions in a later result, and what they are worth at its prices.

    later payment = the whole later volume at the later prices − the position at the same prices

That is two-settlement. This module finds the second term, and the ledger does the rest.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.compile.compiler import CompiledModel
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, TRADERS
from mchp_pypsa.later.columns import earlier_columns
from mchp_pypsa.later.earlier import LaterOptions, stored_positions
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.settlement import receipts
from mchp_pypsa.settlement.money.account import ENERGY
from mchp_pypsa.settlement.money.bills import PROFITS
from mchp_pypsa.settlement.money.books import EARLIER
from mchp_pypsa.settlement.parties import at_buses, groups_of, with_groups
from mchp_pypsa.settlement.uplift import by_participant
from mchp_pypsa.settlement.variables import VARIABLES, described, text

OPTIONAL = {"component", "product", "requirement", "output_limit", "limit"}  # dimensions
# By dimension: the coordinates that come with its labels.
LABELLED = {
    "participant": ("participant_bus", "carrier", "owner", "zone", "is_penalty"),
    "payer": ("payer_bus", "payer_carrier", "payer_owner", "payer_zone"),
    "item": (),
}


def with_positions(
    result: xr.Dataset, positions: xr.Dataset, n: pypsa.Network
) -> tuple[xr.Dataset, list[str]]:
    """The later result with the earlier tables, and with whoever is missing later. Also notices."""
    notices = _missing(result, positions)
    for dim in LABELLED:
        result = _with_labels(result, positions, dim, n)
    tables = {}
    for name, table in positions.reset_coords(drop=True).items():
        if OPTIONAL & set(table.dims) - set(result.dims):
            continue
        table = table.sum("snapshot") if name == "total_uplift" else table
        shared = [dim for dim in table.indexes if dim in result.indexes and dim != "snapshot"]
        is_state = str(name).endswith(("status", "state_of_charge"))
        absent = np.nan if is_state else 0
        table = table.reindex({dim: result[dim].values for dim in shared}, fill_value=absent)
        tables[EARLIER + str(name)] = table.dims, table.values, _about(str(name))
    own = {
        name: each.variable for name, each in positions.coords.items() if name not in result.coords
    }
    kept = {dim for dims, *_ in tables.values() for dim in dims}
    own = {name: each for name, each in own.items() if set(each.dims) <= kept}
    return with_groups(result.assign(tables).assign_coords(own), groups_of(n)), notices


def _missing(result: xr.Dataset, positions: xr.Dataset) -> list[str]:
    trades = {
        "participant": (abs(positions["injection"]) > tol.ROUNDING) & ~positions["is_penalty"],
        "payer": (abs(positions["withdrawal"]) > tol.ROUNDING)
        & positions["payer"].str.startswith("Load:"),
    }
    notices = []
    for dim, table in trades.items():
        traders = positions.indexes[dim][table.any("snapshot").values]
        if len(missing := traders.difference(result.indexes[dim], sort=False)):
            notices.append(
                f"{listed(missing)}: not in the later market, and so trades nothing there."
            )
    return notices


def _with_labels(
    result: xr.Dataset, positions: xr.Dataset, dim: str, n: pypsa.Network
) -> xr.Dataset:
    missing = positions.indexes[dim].difference(result.indexes[dim], sort=False)
    if not len(missing):
        return result
    known = {name: positions[name].sel({dim: missing}).values for name in LABELLED[dim]}
    for name in {f"{dim}_bus"} & set(known):
        # The later network may still say where an inactive component is.
        buses = receipts.terminal_buses(n).groupby("component")["bus"].first().reindex(missing)
        known[name] = text(buses.where(buses.notna(), known[name]))
    added = {name: (dim, np.r_[result[name].values, each]) for name, each in known.items()}
    nothing = {name: each.dtype.type(0) for name, each in result.items() if dim in each.dims}
    labels = text([*result.indexes[dim], *missing])
    return result.drop_vars(known).reindex({dim: labels}, fill_value=nothing).assign_coords(added)


def _about(name: str) -> dict[str, str]:
    if (known := VARIABLES.get(EARLIER + name)) is not None:
        return {"units": known[1], "long_name": known[2]}
    _, units, meaning = VARIABLES.get(name, ((), "MW", name.replace("_", " ")))
    return {"units": units, "long_name": f"{meaning}, in the earlier market"}


def position_values(
    result: xr.Dataset,
    n: pypsa.Network,
    compiled: CompiledModel,
    x: Array,
    duals: Mapping[str, Array],
    options: LaterOptions,
) -> dict[str, xr.Variable]:
    """`result` is from `with_positions`, and `n` is the later network with what is inactive."""
    positions = _Positions(result, n, compiled, x)
    rules = range(result.sizes["rule"])
    by_rule = {
        "position_value": [positions.value(k, duals[result["rule"].values[k]]) for k in rules],
        "position_bill": at_buses(result, result["price"].values, result["payer_bus"].values)
        * (result["earlier_withdrawal"] * result["weighting"]).values,
    }
    if "offer_bought" in result:
        by_rule["reserve_deviation"] = _by_product(result, "") - _by_product(result, EARLIER)
    shared = {"deviation": (result["injection"] - result["earlier_injection"]).values}
    if options.deviations == "cost":
        shared["undelivered"] = _undelivered(result, n)
    return described(by_rule, by_rule=True) | described(shared)


class _Positions:
    """Tables are by (snapshot, participant), with the result's labels."""

    def __init__(
        self, result: xr.Dataset, n: pypsa.Network, compiled: CompiledModel, x: Array
    ) -> None:
        self._result, self._source = result, compiled.formulation
        self._market = market = compiled.market
        self._participants = result.indexes["participant"]
        self._widen = picking(
            self._participants.get_indexer(market.labels.participants), len(self._participants)
        )
        self._x0 = earlier_columns(market, stored_positions(result), x) * ~market.is_penalty
        self._who, self._where, self._mw = self._energy_beyond_the_columns(n)

    def _energy_beyond_the_columns(self, n: pypsa.Network) -> tuple[Array, Array, Array]:
        """What the earlier dispatch, run on the later plant, leaves of each position: all of it if
        the plant is missing, and a part if its efficiency has changed.

        Returns participants' numbers, buses, and MW by snapshot and each such pair. Where a zone
        has become several of a participant's buses, only the net is known.
        """
        result, market = self._result, self._market
        in_columns = by_participant(market, market.supply * self._x0) * market.scale.power
        net = result["earlier_injection"].values - in_columns @ self._widen
        later, earlier = receipts.ports(market, self._x0), _earlier_ports(result, n)
        known = set(zip(earlier.participant, earlier.bus))
        split = [who for who, bus in zip(later.participant, later.bus) if (who, bus) not in known]
        by_port = self._participants.isin(earlier.participant) & ~self._participants.isin(split)
        unplaced = receipts.may_have_ports(self._participants) & ~by_port
        unplaced &= ~self._participants.isin(market.labels.participants)
        unplaced &= (abs(result["earlier_dispatch"].values) > tol.SAME_VOLUME).any(axis=0)
        if unplaced.any():
            raise InputError(
                f"{listed(self._participants[unplaced])}: not in the later market, and the earlier "
                "result does not say at which buses it traded. Price the earlier market again."
            )
        who = self._participants.get_indexer(np.r_[earlier.participant, later.participant])
        mw = np.c_[net * ~by_port, np.c_[earlier.injection, -later.injection] * by_port[who]]
        buses = np.r_[result["participant_bus"].values, earlier.bus, later.bus]
        return np.r_[np.arange(len(by_port)), who], buses, mw

    def value(self, rule: int, duals: Array) -> Array:
        """By (snapshot, item, participant)."""
        result, hours = self._result, self._market.hours[:, None]
        nothing = np.zeros(result["injection"].shape)
        values = dict.fromkeys(result["item"].values, nothing)
        for item, table in receipts.receipts(self._market, duals, self._x0).items():
            values[item] = table @ self._widen
        price = at_buses(result, result["price"].values[rule], self._where)
        values[ENERGY] += (self._mw * price * hours) @ picking(self._who, len(self._participants))
        if "reserve_price" in result and "earlier_reserve_bought" in result:
            price = result["reserve_price"].values[rule, :, None]
            values[receipts.SPINNING] = (
                result["earlier_reserve_bought"].values[rule] * price * hours
            )
        if "requirement_price" in result and "earlier_offer_bought" in result:
            price = result["requirement_price"].values[rule] @ self._counts()
            worth = result["earlier_offer_bought"].values[rule] * price * hours
            holder = self._participants.get_indexer(result["earlier_offer_participant"].values)
            products = result["earlier_offer_product"].values
            for product in np.unique(products):
                values[receipts.product_item(product)] = (worth * (products == product)) @ picking(
                    holder, len(self._participants)
                )
        return np.stack(list(values.values()), axis=1) * ~result["is_penalty"].values + 0.0

    def _counts(self) -> Array:
        """By (later requirement, earlier offer). An offer that is missing later counts toward the
        requirements that it counted toward before, and toward any others at its bus."""
        result, reserves = self._result, self._source.reserves
        before = result["earlier_offer_counts"].reindex(
            earlier_requirement=result["requirement"].values, fill_value=False
        )
        product = reserves.products.names.get_indexer(result["earlier_offer_product"].values)
        buses = result["participant_bus"].sel(participant=result["earlier_offer_participant"])
        bus = self._source.network.c["Bus"].static.index.get_indexer(buses.values)
        at_bus = reserves.requirements.counts_at[:, product, bus] & (product >= 0) & (bus >= 0)
        counts = before.values.astype(bool) | at_bus
        offer = result.indexes["offer"].get_indexer(result.indexes["earlier_offer"])
        counts[:, offer >= 0] = reserves.requirements.counts[:, offer[offer >= 0]]
        return counts


def _earlier_ports(result: xr.Dataset, n: pypsa.Network) -> receipts.Ports:
    """Each at the bus that the later network gives it."""
    if "earlier_port" not in result.dims:
        return receipts.Ports(text([]), text([]), np.empty((result.sizes["snapshot"], 0)))
    buses = receipts.terminal_buses(n)["bus"].reindex(result["earlier_port_terminal"].values)
    buses = buses.where(buses.notna(), result["earlier_port_bus"].values)
    return receipts.Ports(
        text(result["earlier_port_participant"].values),
        text(buses),
        result["earlier_port_injection"].values,
    )


def _by_product(result: xr.Dataset, prefix: str) -> Array:
    """MW bought, by (rule, snapshot, product, participant)."""
    dims = ("rule", "snapshot", "product", "participant")
    table = np.zeros([result.sizes[dim] for dim in dims])
    if prefix + "offer_bought" not in result:
        return table
    product, holder = (
        result.indexes[dim].get_indexer(result[f"{prefix}offer_{dim}"].values)
        for dim in ("product", "participant")
    )
    mw = result[prefix + "offer_bought"].values[:, :, product >= 0]
    np.add.at(table.T, (holder[product >= 0], product[product >= 0]), mw.T)
    return table


def _undelivered(result: xr.Dataset, n: pypsa.Network) -> Array:
    """By (snapshot, participant): the share of its position that lies beyond its later capacity."""
    participants = result.indexes["participant"]
    labels, owners, mw = participants, participants, result["earlier_dispatch"].values
    if "earlier_member" in result.dims:  # One of several components is judged by those.
        members = pd.Index(result["earlier_member_participant"].values)
        mw = np.c_[mw * ~participants.isin(members), result["earlier_member_dispatch"].values]
        labels, owners = labels.append(result.indexes["earlier_member"]), owners.append(members)
    # A user's own variable, and a Store, have no capacity to judge them by.
    is_free = np.asarray(labels.str.startswith("Variable:"))
    least, most = (np.where(is_free, end, 0.0) + 0 * mw for end in (-np.inf, np.inf))
    for kind in (*TRADERS, *CONTROLLABLE):
        static = attributes.active(n, kind)
        at = labels.get_indexer(attributes.labelled(kind, static.index))
        static, at = static[at >= 0], at[at >= 0]
        least[:, at], most[:, at] = -np.inf, np.inf
        if kind != "Store":
            size = static.p_nom.clip(upper=np.finfo(np.float32).max).to_numpy()
            least[:, at] = attributes.dense(n, kind, "p_min_pu", static.index).clip(max=0) * size
            most[:, at] = attributes.dense(n, kind, "p_max_pu", static.index).clip(min=0) * size
    sums = picking(participants.get_indexer(owners), len(participants))
    lost, sold = abs(mw - mw.clip(least, most)) @ sums, abs(mw) @ sums
    share = np.where(lost > tol.SAME_VOLUME, lost / sold.clip(min=tol.SAME_VOLUME), 0.0)
    # Without any capacity it cannot hold its reserve either, even where it has sold no energy.
    is_out = (most > least) @ sums == 0
    return np.where(is_out & ~result["is_penalty"].values, 1.0, share)


def by_itself(result: xr.Dataset) -> xr.Dataset:
    """The later market's own profits, as the audit recomputes them."""
    own = {name: result[name] - result["hedge"] for name in PROFITS}
    loss = (-own["profit"]).clip(min=0) * ~result["is_penalty"]
    return result.assign(own | {"make_whole": loss})
