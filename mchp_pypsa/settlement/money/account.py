"""Every payment under one rule, by market, slot of the calendar, party and item.

Each party deals with the operator alone, whose entry for an item is the opposite of all others'.
In a later market, positions are paid at the earlier prices and deviations at the later ones.
"""

from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.settlement.money import side_payments
from mchp_pypsa.settlement.money.books import EARLIER, Books
from mchp_pypsa.settlement.money.charges import by_the_mwh

ENERGY, CONSTRAINTS, REDISPATCH, FTR = "energy", "constraints", "redispatch", "ftr"
SIDE_PAYMENT, UPLIFT_CHARGE, RESERVE_CHARGE = "side payment", "uplift charge", "reserve charge"
# Those that come after the result's own items, which are energy, reserves and constraints.
FURTHER_ITEMS = (REDISPATCH, SIDE_PAYMENT, UPLIFT_CHARGE, RESERVE_CHARGE, FTR)
OPERATOR = "operator"


@dataclass
class Entries:
    """One market's."""

    money: Array  # by (slot, party, item); received is positive
    unfunded: Array  # by slot: what the operator paid out, and could charge to nobody
    # By operating day, for a plugin's charging: the amount, and by payer the MWh and the limits.
    to_charge: list[tuple[float, Array, Array]] = field(default_factory=list)

    def __add__(self, other: "Entries") -> "Entries":
        return Entries(self.money + other.money, self.unfunded + other.unfunded)


class Account:
    """The parties are the participants, the fixed loads, the FTRs' holders and the operator."""

    def __init__(self, books: Books, kind: str) -> None:
        self.books, self.kind, self._calendar = books, kind, books.calendar
        self.items = [*map(str, books.labels("item")), *FURTHER_ITEMS]
        self.is_reserve = ~np.isin(self.items, (ENERGY, CONSTRAINTS, *FURTHER_ITEMS))
        self._is_load = books.bid < 0
        count, loads = len(books.is_real), int(self._is_load.sum())
        holders = books.result.sizes.get("holder", 0)
        self.participants, self.loads = slice(count), slice(count, count + loads)
        self.holders = slice(count + loads, count + loads + holders)
        self.payers = np.where(self._is_load, count + self._is_load.cumsum() - 1, books.bid)
        self.markets: dict[str, Entries] = {}

        if not books.is_later:
            self.claims = side_payments.claims_in_one_market(books)
            self._enter("only", "", self._whole_volumes(""), self.claims.paid(kind))
            return
        self.claims = earlier = side_payments.earlier_claims(books)
        self._enter("earlier", EARLIER, self._whole_volumes(EARLIER), earlier.paid(kind))
        if books.at_cost:
            money, self.later_payment = self._deviations_at_cost()
        else:
            money, self.later_payment = self._deviations_at_prices()
            self.claims = side_payments.claims_over_both_markets(books, earlier)
        self._enter("later", "", money, self.claims.paid(kind) - earlier.paid(kind))

    def item(self, name: str) -> int:
        return self.items.index(name)

    @property
    def in_all(self) -> Entries:
        """Over both markets, if there are two."""
        return reduce(add, self.markets.values())

    @property
    def last(self) -> Entries:
        """The result's own market."""
        return self.markets["later" if self.books.is_later else "only"]

    @property
    def is_traded(self) -> Array:
        """By item: whether it is paid for what a participant delivers."""
        return np.arange(len(self.items)) <= self.item(REDISPATCH)

    @property
    def failed_days(self) -> Array:
        days, windows = self._calendar.days, self._calendar.windows
        return days.total(self.books.failed[windows.number]) > 0

    @property
    def is_known(self) -> bool:
        """False if a result of an earlier release lacks what this kind of side payment needs."""
        return not any(np.isnan(entries.money).any() for entries in self.markets.values())

    def _trades(self, receipts: Array, bills: Array) -> Array:
        """`receipts` are by (snapshot, item, participant), and `bills` by (snapshot, payer)."""
        slots = self._calendar.slots
        money = np.zeros((slots.count, self.holders.stop + 1, len(self.items)))
        money[:, self.participants, : receipts.shape[1]] = slots.total(receipts).swapaxes(1, 2)
        money[:, self.loads, self.item(ENERGY)] = -slots.total(bills[:, self._is_load])
        return money

    def _whole_volumes(self, prefix: str) -> Array:
        table = self.books.table
        return self._trades(table(prefix + "receipts"), table(prefix + "snapshot_bill"))

    def _deviations_at_prices(self) -> tuple[Array, Array]:
        """The trades, and what each participant receives in all by snapshot."""
        books = self.books
        bills = books.table("snapshot_bill") - books.raw("position_bill")
        bills = np.where(books.has_payer[self._calendar.windows.number], bills, 0.0)
        receipts = books.table("receipts") - books.table("position_value")
        return self._trades(receipts, bills), receipts.sum(axis=1)

    def _deviations_at_cost(self) -> tuple[Array, Array]:
        """A participant keeps the earlier profit on what it could have delivered, and buys the rest
        back at the later prices. A load pays the earlier price for what it takes."""
        table = self.books.table
        undelivered = table("undelivered")
        bought, bill = table(EARLIER + "withdrawal"), table(EARLIER + "snapshot_bill")
        has_position = (abs(bought) > tol.SAME_VOLUME) & self._is_load
        price = bill / np.where(has_position, bought, np.inf)
        weights = abs(bought) * has_position
        mean = (price * weights).sum(axis=1) / weights.sum(axis=1).clip(min=tol.SAME_VOLUME)
        bills = np.where(has_position, price, mean[:, None]) * (table("withdrawal") - bought)
        receipts = -undelivered[:, None] * table("position_value")
        extra_cost = table("snapshot_cost") - (1 - undelivered) * table(EARLIER + "snapshot_cost")
        extra_cost *= self.books.is_real
        money = self._trades(receipts, bills)
        money[:, self.participants, self.item(REDISPATCH)] = self._calendar.slots.total(extra_cost)
        return money, receipts.sum(axis=1) + extra_cost

    def _enter(self, market: str, prefix: str, money: Array, side: Array) -> None:
        """Complete a market's trades with its side payments, FTRs and charges."""
        uplift, reserves = np.zeros(len(money)), money[:, :, self.is_reserve].sum(axis=(1, 2))
        if market == "later" and self.books.at_cost:  # Redispatch earns the operator no rent.
            uplift = money.sum(axis=(1, 2)) - reserves
        side = self._calendar.slots_by_day.spread(side)
        money[:, self.participants, self.item(SIDE_PAYMENT)] = side
        uplift = uplift + side.sum(axis=1)
        if prefix + "holder_payout" in self.books.result:
            money[:, self.holders, self.item(FTR)] = self._by_slot(prefix + "holder_payout")
            uplift = uplift + self._by_slot(prefix + "ftr_shortfall")

        entries = Entries(money, uplift + reserves)
        self._charge(entries, prefix, uplift, reserves)
        money[:, -1] = -money.sum(axis=1)
        self.markets[market] = entries

    def _by_slot(self, name: str) -> Array:
        if "snapshot" in self.books.result.variables[name].dims:
            return self._calendar.slots.total(self.books.table(name))
        return self._calendar.slots_by_window.spread(self.books.table(name))

    def _charge(self, entries: Entries, prefix: str, uplift: Array, reserves: Array) -> None:
        """The uplift first, and then the reserves. What an earlier market has charged stays so."""
        books, calendar = self.books, self._calendar
        days, by_day = calendar.days, calendar.slots_by_day
        taken = days.total(books.table(prefix + "withdrawal").clip(min=0) * books.hours[:, None])
        room = self._surplus(entries, prefix)
        advanced = by_day.total(sum((each.unfunded for each in self.markets.values()), 0 * uplift))

        for item, amount in ((UPLIFT_CHARGE, uplift), (RESERVE_CHARGE, reserves)):
            total = by_day.total(amount)
            # What comes back repays the operator first, if it had to bear anything.
            repaid = np.minimum(-total, advanced).clip(min=0)
            due, advanced = total + repaid, advanced - repaid
            if item == UPLIFT_CHARGE:
                entries.to_charge = list(zip(due, taken, room))
            if item == UPLIFT_CHARGE and prefix + "plugin_charge" in books.result:
                has = books.has_payer[calendar.windows.number]
                charges = days.total(np.where(has, books.raw(prefix + "plugin_charge"), 0.0))
            else:
                charges = np.array([by_the_mwh(*each) for each in zip(due, taken, room)])
            room = (room - charges).clip(min=0)
            # Within a day the charges fall due when the payments do, so that each window balances.
            timing = amount - by_day.spread(total)
            shares = taken / taken.sum(axis=1, keepdims=True).clip(min=tol.ROUNDING)
            charges = by_day.spread(charges) + timing[:, None] * shares[by_day.number]
            entries.money[:, self.payers, self.item(item)] = -charges
            entries.unfunded = entries.unfunded - charges.sum(axis=1)
        noise = tol.RELATIVE_NOISE * (abs(uplift) + abs(reserves)) + tol.ROUNDING
        entries.unfunded[abs(entries.unfunded) <= noise] = 0.0

    def _surplus(self, entries: Entries, prefix: str) -> Array:
        """By (operating day, payer): the most that it can be charged. A fixed load has no limit."""
        counted = self.is_traded | np.isin(self.items, (UPLIFT_CHARGE, RESERVE_CHARGE))
        so_far = reduce(add, self.markets.values(), entries)
        received = so_far.money[:, self.payers][:, :, counted].sum(axis=2)
        cost = self.books.table(prefix + "snapshot_cost")[:, self.books.bid]
        surplus = self._calendar.slots_by_day.total(received) - self._calendar.days.total(cost)
        return np.where(self._is_load, np.inf, surplus.clip(min=0))
