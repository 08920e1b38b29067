"""Results and studies of format version 1, as version 2. No other code knows of old files.

Version 1 stored sums of money, some of them wrong, and version 2 stores what the ledger needs. So
this works out those tables, and bills the result anew. What an old file cannot tell is NaN, and the
ledger then refuses whatever depends on it.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.constraints.lost_load import CARRIER, OFFER, SPILLED
from mchp_pypsa.market.tolerances import HALF_CENT, ROUNDING, SAME_PRICE
from mchp_pypsa.settlement.money.account import CONSTRAINTS, ENERGY
from mchp_pypsa.settlement.money.bills import PROFITS, with_sums, without_bills
from mchp_pypsa.settlement.money.books import EARLIER
from mchp_pypsa.settlement.parties import with_groups
from mchp_pypsa.settlement.receipts import SPINNING, may_have_ports, product_item
from mchp_pypsa.settlement.variables import FORMAT_VERSION, MARKET, VARIABLES, text, with_inventory

FILLED_IN = "filled_in"  # the attribute that lists what was worked out here, and not by the engine
MODIFIED = "modified_convex_hull"
SLACKS = ("reserve-shortfall", "requirement-shortfall", "output_limit-excess")
UNNAMED = "Participant:unnamed"
BY_BUS = (
    "This result was saved without payments by snapshot. So its ledger has one load for each bus, "
    "and shares each participant's cost among the snapshots by its output."
)
MIXED_ITEMS = (
    "This result was saved without payments by item. So what a link or a participant of several "
    "components receives for constraints stands under energy."
)
UNKNOWN = (
    "This result was saved by a release that could bill it wrongly, and lacks what the ledger "
    "needs to mend that. So what consumers pay is not known. Price it again."
)
BEGUN_EARLIER = (
    "The study goes on as an earlier release began it, with penalties='allowed'. "
    "If any limit has a penalty, a new folder may give a lower modified uplift."
)

Tables = dict[str, xr.DataArray]


def check_version(version: Any, source: object) -> None:
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{source}: has the unknown format_version {version!r}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source}: was written by a later release of mchp-pypsa. Upgrade to read it."
        )


def filled_in(result: xr.Dataset) -> set[str]:
    return set(json.loads(result.attrs.get(FILLED_IN, "[]")))


def must_be_priced_again(day: xr.Dataset) -> bool:
    """A window of a later market lacks the earlier uplifts. Its dispatch still holds."""
    return day.attrs.get("format_version") == 1 and "hedge" in day


def must_be_cleared_again(day: xr.Dataset, has_own_rows: bool, holds_storage: bool) -> bool:
    """A day's dispatch did not record its market. So a user's rows may have changed unseen, and a
    later market's storage was not always held."""
    return MARKET not in day.attrs and (has_own_rows or holds_storage)


def options_as_begun(saved: Mapping[str, Any]) -> dict[str, Any]:
    """The modified rule's options that a study's earlier release had no choice of."""
    return {"penalties": "allowed"} if saved and "penalties" not in saved else {}


def upgraded_identity(saved: dict[str, Any], today: Mapping[str, Any]) -> dict[str, Any]:
    """A study's. An option that its release lacked was off, and its default gap is today's."""
    if saved.get("format_version") != 1:
        return saved
    off = {name: value for name, value in today.items() if not value or name == "gap_beside_uplift"}
    usual = {"solver_name": "highs", **options_as_begun(saved)}
    usual |= {name: today[name] for name in ("held", "captured") if name in today}  # not recorded
    return off | usual | saved | {"format_version": FORMAT_VERSION}


def upgraded(result: xr.Dataset) -> xr.Dataset:
    version = result.attrs.get("format_version", FORMAT_VERSION)
    check_version(version, "The result")
    if version == FORMAT_VERSION:
        return result
    result = result.assign_attrs(format_version=FORMAT_VERSION, **_options(result))
    if "dispatch" not in result:
        return with_inventory(result)
    try:
        return with_inventory(_Upgrade(result).billed())
    except KeyError as error:
        raise InputError(f"The result is damaged: it lacks {error}.") from None


def _options(result: xr.Dataset) -> dict[str, str]:
    """The attributes that hold them. A study gets those of its days too."""
    options = {"ignore": [], **json.loads(result.attrs["options"])}
    if "day" not in result.dims:
        options["rules"].get(MODIFIED, {}).setdefault("penalties", "allowed")
        return {"options": json.dumps(options)}
    of_rule = {"keep_own_sets": [], "uplift_gap": 1e-3, "penalties": "allowed"}
    of_rule = {
        name: options.get(name, of_rule.get(name)) for name in (*of_rule, "sets", "stay_out")
    }
    of_rule["uplift_gap"] = float(of_rule["uplift_gap"])  # type: ignore[arg-type]
    of_day = {name: value for name, value in options.items() if name != "after"}
    of_day["rules"] = {rule: of_rule if rule == MODIFIED else {} for rule in options["rules"]}
    of_day["narrowed_sets"] = sorted({*options["rules"]} - {"marginal", "convex_hull"})
    if options.get("after"):
        of_day["after"] = {name: options[name] for name in ("recommit", "deviations", "move_price")}
    return {"options": json.dumps(options), "day_options": json.dumps(of_day)}


class _Upgrade:
    """Works alike on one market and on a joined study, whose totals are along `day`."""

    def __init__(self, old: xr.Dataset) -> None:
        labels = old.indexes["participant"]
        is_penalty = old["carrier"].isin([CARRIER, SPILLED]).values
        is_penalty |= labels.isin([f"Variable:{name}" for name in SLACKS])
        self.old = old.assign_coords(is_penalty=("participant", is_penalty))
        self.is_real = ~self.old["is_penalty"]
        self.options = json.loads(old.attrs["options"])
        self.hours = old["weighting"]
        self.filled, self.notices = {"net_position", "port_injection", "offer_counts"}, list[str]()
        # Levels within an earlier snapshot were not always interpolated.
        self.filled |= {
            str(name) for name in old if re.fullmatch(f"{EARLIER}.*of_charge", str(name))
        }

    def billed(self) -> xr.Dataset:
        priced = self.old["dual_value"].notnull()
        if "payer" not in self.old.dims or (self.old["consumer_cost"].isnull() & priced).any():
            self._add_what_the_first_layouts_lack()
        else:
            self._check_the_old_sums()
        self._shed_each_load_by_its_own_offer()
        old = self.old
        is_later = "hedge" in old
        self._put(
            self._of_two_markets() if is_later else {"receipts": self._itemised(old["payment"])}
        )
        self._put(self._of_units())
        old = self.old
        if self.options.get("charging") and not is_later:
            self._put({"plugin_charge": self._spread(old["uplift_charge"], self.hours)})
        kept = {name: old[name] for name in (*PROFITS, "hedge") if is_later}
        kept["make_whole"] = old["make_whole"] * self.is_real.variable
        kinds = dict.fromkeys(map(str, np.ravel(old["rule"])), "lost_opportunity")
        new = without_bills(self.old).assign_attrs(
            side_payments=json.dumps(kinds), charging=str(self.options.get("charging") or "")
        )
        if "plugin_charge" in self.old:
            new["plugin_charge"] = self.old["plugin_charge"]
        new = with_sums(with_groups(new, pd.DataFrame(columns=["owner", "zone"], dtype=object)))
        if "plugin_charge" in new and abs(new["unfunded"] - old["unfunded"]).max() > HALF_CENT:
            new = with_sums(new.assign(plugin_charge=np.nan * new["plugin_charge"]))
        if (new["consumer_cost"].isnull() & priced).any() and priced.all():
            self.notices.append(UNKNOWN)
        new = new.assign({name: new[name].copy(data=each.values) for name, each in kept.items()})
        notices = "\n".join(filter(None, [old.attrs["notices"], *self.notices]))
        return new.assign_attrs({FILLED_IN: json.dumps(sorted(self.filled)), "notices": notices})

    def _check_the_old_sums(self) -> None:
        """They are about to be replaced, which must not hide that a file has been altered."""
        bills = self.old[["energy_bill", "uplift_charge", "reserve_charge"]].to_dataarray()
        if abs(bills.sum(("variable", "payer")) - self.old["consumer_cost"]).max() > HALF_CENT:
            raise InputError("The result is damaged: its bills do not add up to consumer_cost.")

    def _put(self, tables: Tables) -> None:
        for name, table in tables.items():
            dims, units, meaning = VARIABLES[name.removeprefix(EARLIER)]
            first = ["scenario", "day", "rule", "snapshot", *dims]
            table = table.transpose(*dict.fromkeys(first), missing_dims="ignore")
            meaning += ", in the earlier market" if name.startswith(EARLIER) else ""
            table = table.reset_coords(drop=True).drop_attrs()
            self.old = self.old.assign({name: table.assign_attrs(units=units, long_name=meaning)})
            self.filled.add(name)

    def _total(self, by_snapshot: xr.DataArray) -> xr.DataArray:
        if "day" not in self.old.dims:
            return by_snapshot.sum("snapshot")
        sums = by_snapshot.groupby(self.old["snapshot_day"].rename("day")).sum()
        return sums.reindex(day=self.old["day"])

    def _in_snapshots(self, total: xr.DataArray) -> xr.DataArray:
        if "day" not in self.old.dims:
            return total
        return total.sel(day=self.old["snapshot_day"]).drop_vars("day")

    def _spread(self, total: xr.DataArray, weights: xr.DataArray) -> xr.DataArray:
        weights = weights + ROUNDING * self.hours
        return self._in_snapshots(total / self._total(weights)) * weights

    def _value(self, mw: xr.DataArray) -> xr.DataArray:
        """At each participant's or payer's bus, or else at the mean price by load."""
        old, dim = self.old, "payer" if "payer" in mw.dims else "participant"
        price = old["price"].reset_coords(drop=True)
        own = price.reindex(bus=old[f"{dim}_bus"].values).drop_vars("bus").rename(bus=dim)
        mean = price.weighted(old["load"].fillna(0).clip(min=0) + 1e-12).mean("bus")
        return own.fillna(mean) * mw * self.hours

    def _own_payment(self) -> xr.DataArray:
        """By snapshot, at this market's prices. Only its total is known for sure."""
        old = self.old
        estimate = self._value(old["injection"]) + sum(self._reserves().values())
        total = old["profit"] - old.get("hedge", 0.0) + old["cost"]
        return estimate + self._spread(total - self._total(estimate), abs(old["injection"]))

    def _add_what_the_first_layouts_lack(self) -> None:
        old = self.old.drop_dims("payer", errors="ignore")
        self.old = old
        mwh = self._total(old["dispatch"] * self.hours)
        sign = (old["sales"] / mwh.where(abs(mwh) > HALF_CENT)).fillna(1.0)
        self._put({"injection": old["dispatch"] * self._in_snapshots(sign)})
        injection = self.old["injection"]
        self._put({"payment": self._own_payment()})
        self._put({"snapshot_cost": self._spread(old["cost"], abs(injection) * self.hours)})

        def ever(table: xr.DataArray, dim: str) -> xr.DataArray:
            return table.any(set(table.dims) - {dim})

        served = old["load"] - old.get("shed", xr.zeros_like(old["load"])).clip(
            max=old["load"].clip(min=0)
        )
        served = served.sel(bus=ever(abs(old["load"]) > 0, "bus"))
        buys = ever(injection < 0, "participant") & ~ever(injection > 0, "participant")
        bids = old["participant"][
            buys & self.is_real & old["participant"].str.startswith("Generator:")
        ]
        buses = served["bus"].values
        taken = (
            served.rename(bus="payer"),
            -injection.sel(participant=bids).rename(participant="payer"),
        )
        self.old = self.old.assign_coords(
            payer=text([*(f"Load:{bus}" for bus in buses), *bids.values]),
            payer_bus=("payer", text([*buses, *bids["participant_bus"].values])),
            payer_carrier=("payer", text([*("" for _ in buses), *bids["carrier"].values])),
        )
        unlabelled = [each.reset_coords(drop=True).drop_vars("payer") for each in taken]
        self._put({"withdrawal": xr.concat(unlabelled, "payer")})
        self._put({"snapshot_bill": self._value(self.old["withdrawal"])})
        self.old = self.old.drop_vars(["consumer_cost", "all_in_price"], errors="ignore")
        self.notices.append(BY_BUS)
        has_range = {"optimal_uplift_min": 0.0, "optimal_uplift_max": np.inf}
        for name, widest in has_range.items():
            bound = 0 * old["total_uplift"] + widest
            self._put({name: old.get(name, bound).fillna(bound)})

    def _shed_each_load_by_its_own_offer(self) -> None:
        """Version 1 shed all loads at a bus alike."""
        old = self.old
        self.filled.add("snapshot_bill")  # A bid's was net of its reserves.
        if self.options["value_of_lost_load"] is not None or "withdrawal" in self.filled:
            return
        offers = [f"Generator:{OFFER}{each.partition(':')[2]}" for each in old.indexes["payer"]]
        own = old["injection"].reset_coords(drop=True).reindex(participant=offers)
        is_load = old["payer"].str.startswith("Load:")
        own = own.drop_vars("participant").rename(participant="payer").fillna(0) * is_load
        if not own.any():
            return
        taken = old["withdrawal"].clip(min=0) * is_load
        shed, served = (
            each.groupby(old["payer_bus"]).sum().sel(payer_bus=old["payer_bus"]).variable
            for each in (own, taken)
        )
        change = (taken * shed / served.where(served > 0) - own).fillna(0)
        self._put({"withdrawal": old["withdrawal"] + change})
        self.filled.remove("withdrawal")
        if "snapshot_bill" in old:
            self._put({"snapshot_bill": old["snapshot_bill"] + self._value(change)})

    def _reserves(self) -> Tables:
        """By item. A product's revenue was kept in all, and not by snapshot."""
        old, paid = self.old, {}
        if "reserve" in old and "reserve_price" in old:
            paid[SPINNING] = (old["reserve"] * old["reserve_price"] * self.hours).fillna(0)
        for product in old["product"].values if "reserve_revenue" in old else ():
            own = old.sel(product=product, drop=True)
            weights = (
                own["reserve_held"] * self.hours * (own["product_price"].max("bus") + ROUNDING)
            )
            paid[product_item(product)] = self._spread(own["reserve_revenue"], weights).fillna(0)
        return paid

    def _itemised(self, payment: xr.DataArray) -> xr.DataArray:
        old, reserves = self.old, self._reserves()
        rest = payment - sum(reserves.values())
        items = {ENERGY: rest, **reserves}
        if old.sizes.get("constraint"):
            has_ports = xr.DataArray(may_have_ports(old.indexes["participant"]), dims="participant")
            items[ENERGY] = rest.where(has_ports, self._value(old["injection"]))
            items[CONSTRAINTS] = rest - items[ENERGY]
            if (has_ports & self.is_real).any() and old["constraint_price"].fillna(0).any():
                self.notices.append(MIXED_ITEMS)
        tables = [(each + 0 * rest).reset_coords(drop=True) for each in items.values()]
        return xr.concat(tables, "item").assign_coords(item=text(items)) * self.is_real

    def _of_units(self) -> Tables:
        old = self.old
        # Marginal prices leave no profit lost at the cleared commitment.
        own_uplift = old["own_best_profit"] - old["profit"]
        own_loss = (old.get("hedge", 0.0) - old["profit"]).clip(min=0)
        committed = (0 * own_uplift).where((old["rule"] == "marginal") | (own_uplift < HALF_CENT))
        tables = {
            "committed_uplift": committed,
            # Too high only for a unit that had to run, and would rather have run harder.
            "avoidable_loss": own_loss.clip(max=old["uplift"]),
            "self_scheduled": xr.zeros_like(old["status"], bool),
            # Its first run may be one that it must make, and so does not count as the operator's.
            "initial_run": 0 * old["cost"] + np.inf,
        }
        if "hedge" in old:
            was_on = old["earlier_status"].isel(snapshot=0, drop=True) != 0
            tables["initial_run"] = tables["initial_run"].where(was_on, 0.0)
        if "reserve" in old and "reserve_price" in old:
            held = old["reserve"].fillna(0) * self.is_real
            tables["reserve_bought"] = held.where((old["reserve_price"] > SAME_PRICE) | (held == 0))
        if "reserve_held" in old:  # It lacks which offer counts toward which requirement.
            self.filled.add("offer_bought")
        return tables

    def _of_two_markets(self) -> Tables:
        old = self.old
        numbers = old["earlier_day_number"].transpose(..., "snapshot").values
        numbers = pd.DataFrame(numbers.reshape(-1, old.sizes["snapshot"])).max().ffill().bfill()
        first = old["snapshot"].to_series().groupby(numbers.to_numpy()).transform("first")
        self.old = old = old.assign_coords(
            operating_day=("snapshot", first.to_numpy(old["snapshot"].dtype))
        )

        at_cost, claims = "redispatch_cost" in old, self._earlier_claims()
        is_unknown = claims["earlier_lost_opportunity"].isnull() & self.hours.notnull()
        if at_cost and is_unknown.any():
            claims = self._claims_of_one_unnamed_participant()
            old = self.old
        receipts = self._itemised(self._own_payment())
        is_energy = (receipts["item"] == ENERGY) * self.is_real
        value = receipts - is_energy * old["deviation_payment"]
        bought = abs(old["earlier_withdrawal"]) * self.hours
        tables = {
            "receipts": receipts,
            "earlier_receipts": is_energy * old["earlier_payment"],
            "position_value": is_energy * self._value(old["earlier_injection"])
            if at_cost
            else value,
            "snapshot_bill": self._value(old["withdrawal"]),
            "position_bill": self._value(old["earlier_withdrawal"]),
            "earlier_snapshot_bill": self._spread(old["earlier_energy_bill"], bought),
            **claims,
        }
        if at_cost:
            tables["undelivered"] = 0 * old["injection"]
        paid = {
            name: self._spread(old["earlier_statement"].sel(party=name, drop=True), self.hours)
            for name in ("FTR holders", "uplift paid out", "uplift charged")
        }
        if abs(paid["FTR holders"]).max() > 0:
            tables["earlier_holder_payout"] = paid["FTR holders"].expand_dims(holder=["unnamed"])
            tables["earlier_ftr_shortfall"] = -paid["uplift charged"] - paid["uplift paid out"]
        if self._positions_may_be_wrong(at_cost):
            for name in ("position_bill", "earlier_lost_opportunity", "earlier_payable_loss"):
                tables[name] = np.nan * tables[name]
        self.filled.add("reserve_deviation")
        return tables

    def _positions_may_be_wrong(self, at_cost: bool) -> bool:
        """Version 1 misplaced a missing link, and took all reserve that was held for bought."""
        old = self.old
        has_ports = (may_have_ports(old.indexes["participant"]) & self.is_real.values).any()
        has_missing = "not in the later market" in old.attrs["notices"]
        shed = old["earlier_injection"].where(old["carrier"] == CARRIER).max() > HALF_CENT
        return bool(
            {"earlier_reserve", "earlier_reserve_held"} & set(old)
            or old.sizes.get("constraint")
            or self.options.get("charging")
            or (has_missing and (has_ports or at_cost))
            or (shed and self.options["value_of_lost_load"] is None)
        )

    def _claims_of_one_unnamed_participant(self) -> Tables:
        """Redispatch nets nothing, so their total is enough to bill the consumers."""
        old = self.old
        labels = {name: each for name, each in old.coords.items() if "participant" in each.dims}
        added = {name: np.zeros(1, each.dtype) for name, each in labels.items()}
        added["participant"] = text([UNNAMED])
        longer = {name: np.r_[each.values, added[name]] for name, each in labels.items()}
        nothing = {name: each.dtype.type(0) for name, each in old.items()}
        nothing |= dict.fromkeys(("earlier_status", "earlier_state_of_charge"), np.nan)
        old = old.reindex(participant=longer["participant"], fill_value=nothing)
        self.old = old.assign_coords({name: ("participant", longer[name]) for name in longer})
        self.is_real = ~self.old["is_penalty"]
        paid = old["earlier_statement"].sel(party="uplift paid out", drop=True)
        total = self._spread(paid, self.hours) * (self.old["participant"] == UNNAMED)
        unknown = {
            f"earlier_{name}": np.nan * total for name in ("payable_loss", "committed_uplift")
        }
        return {"earlier_lost_opportunity": total, **unknown}

    def _earlier_claims(self) -> Tables:
        """Only their total was kept. It tells them if it is nothing, or the sum of the losses."""
        old = self.old

        def daily(table: xr.DataArray) -> xr.DataArray:
            sums = table.groupby(old["operating_day"]).sum()
            return sums.sel(operating_day=old["operating_day"])

        paid = old["earlier_statement"].sel(party="uplift paid out", drop=True)
        total = daily(self._spread(paid, self.hours))
        loss = daily(old["earlier_snapshot_cost"] - old["earlier_payment"]).clip(min=0)
        loss = loss * self.is_real * (total >= HALF_CENT)
        loss = loss.where(abs(loss.sum("participant") - total) < HALF_CENT)
        loss = loss * self.hours / daily(self.hours)
        committed = xr.zeros_like(loss).where((old["rule"] == "marginal") | (total < HALF_CENT))
        return {
            "earlier_lost_opportunity": loss,
            "earlier_payable_loss": loss,
            "earlier_committed_uplift": committed,
        }
