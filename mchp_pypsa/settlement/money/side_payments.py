"""What each participant is paid beside the prices, over an operating day. See docs/bill.md."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.settlement.money.books import EARLIER, Books

KINDS = ("lost_opportunity", "as_committed", "make_whole", "none")
DEFAULT = KINDS[0]
SidePayments = str | Mapping[str, str] | None  # as a user gives them


def chosen(side_payments: Any, rules: Iterable[str]) -> dict[str, str]:
    """The kind for each rule that the user has given one."""
    rules = list(map(str, rules))
    if isinstance(side_payments, str):
        side_payments = dict.fromkeys(rules, side_payments)
    if not isinstance(side_payments, Mapping | None):
        raise InputError(f"side_payments must be a name or a dict by rule, not {side_payments!r}.")
    for rule, kind in (side_payments or {}).items():
        if rule not in rules:
            raise unknown("rule in side_payments", rule, rules)
        if not isinstance(kind, str) or kind not in KINDS:
            raise unknown("side_payments", kind, KINDS)
    return dict(side_payments or {})


def recorded(result: xr.Dataset) -> dict[str, str]:
    """The kind by which the result is billed under each rule."""
    kinds = json.loads(result.attrs.get("side_payments", "{}"))
    return {str(rule): kinds.get(rule, DEFAULT) for rule in np.ravel(result["rule"])}


class Claims(NamedTuple):
    """By (operating day, participant). A penalty has none."""

    lost_opportunity: Array
    committed_uplift: Array  # the profit that is lost at the cleared commitment
    payable_loss: Array  # the loss, as far as following the operator caused it

    def paid(self, kind: str) -> Array:
        return {
            "lost_opportunity": self.lost_opportunity,
            "as_committed": np.maximum(self.committed_uplift, self.payable_loss),
            "make_whole": self.payable_loss,
            "none": np.zeros(self.payable_loss.shape),
        }[kind]


def claims_in_one_market(books: Books) -> Claims:
    profit = books.own_profit()
    avoidable = books.if_known("avoidable_loss")
    uplift, committed, avoidable = _by_day(books, profit, books.has_participant, avoidable)
    loss = (-books.calendar.days.total(profit)).clip(min=0)
    return Claims(uplift, committed, np.minimum(loss, avoidable))


def earlier_claims(books: Books) -> Claims:
    """The earlier market's, in the hours that the later one covers."""
    days = books.calendar.days
    return Claims(*(days.total(books.if_known(EARLIER + name)) for name in Claims._fields))


def claims_over_both_markets(books: Books, earlier: Claims) -> Claims:
    """What its deviations gain counts against the earlier claims, and what they lose adds to them.

    It keeps at least the later market's uplift, so that it follows the later dispatch. It gets at
    most both markets' together, so that a failure to deliver is not insured.
    """
    days, windows = books.calendar.days, books.calendar.windows
    profit = books.own_profit()
    earlier_cost = books.table(EARLIER + "snapshot_cost")
    position_value = books.table("position_value").sum(axis=1)
    earlier_payment = books.table(EARLIER + "receipts").sum(axis=1)

    # A window cannot see what a start earns after it ends. Its uplift is therefore no new claim
    # where it only repeats the earlier market.
    changed = _has_changed(books, earlier_payment - position_value)
    # Being told to deliver less than it has sold can cause a loss too.
    own_uplift = books.if_known("own_best_profit") - books.if_known("profit")
    uplift, committed, own_uplift = _by_day(books, profit, changed, own_uplift)
    gain = days.total(profit - position_value + earlier_cost) * books.is_real
    gain *= days.total(changed[windows.number]) > 0

    # A profit in the earlier market covers a loss in the later one.
    earlier_profit = days.total(earlier_payment - earlier_cost)
    cover = np.where(earlier.payable_loss > 0, 0.0, earlier_profit.clip(min=0))
    first_uplift, first_committed, first_loss = earlier
    return Claims(
        np.clip(first_uplift - gain, uplift, first_uplift + uplift),
        np.clip(first_committed - gain, committed, first_committed + committed),
        np.clip(first_loss - gain - cover, 0.0, first_loss + own_uplift),
    )


def _has_changed(books: Books, hedge: Array) -> Array:
    """By (window, participant): whether the prices or its schedule differ from the earlier ones.

    `hedge` is by (snapshot, participant): what the positions lose in value at the later prices.
    """
    windows = books.calendar.windows
    value = books.table("position_value")

    def differs(money: Array) -> Array:
        size = windows.total(abs(value).sum(axis=1))
        return windows.total(abs(money)) > tol.SAME_MONEY + tol.SOLVER * size

    repriced = differs(hedge * books.is_real).any(axis=1, keepdims=True)
    retraded = differs(abs(books.table("receipts") - value).sum(axis=1))
    moved = abs(books.table("injection") - books.table(EARLIER + "injection")) > tol.PRICE_NUDGE
    moved |= books.table("status") != books.table(EARLIER + "status")
    return repriced | retraded | (windows.total(moved) > 0)


def _by_day(books: Books, profit: Array, counted: Array, caused: Array) -> tuple[Array, ...]:
    """By (operating day, participant): the rule's uplift, that at the cleared commitment, and the
    most loss that the operator can have `caused`. That and `counted` are by window."""
    days, windows = books.calendar.days, books.calendar.windows
    # A window that spans two days has its uplift where it has its losses.
    weights = (-profit).clip(min=0) + tol.ROUNDING * books.hours[:, None]
    shares = weights / windows.total(weights)[windows.number]

    def by_day(by_window: Array) -> Array:
        return days.total((by_window.clip(min=0) * counted)[windows.number] * shares)

    run_losses = _losses_of_cut_runs(books, profit)
    return (
        np.maximum(by_day(books.if_known("uplift")), run_losses),
        by_day(books.if_known("committed_uplift")),
        np.maximum(by_day(caused), run_losses),
    )


def _losses_of_cut_runs(books: Books, profit: Array) -> Array:
    """By (operating day, participant): its losses on the runs that this market began.

    To keep on a unit that ran before the study, once it is free to stop, also begins a run.

    A window takes what it inherits, such as the rest of a minimum up time, for the unit's own
    constraint, and gives no uplift for the loss. So this is zero unless a run enters a window.
    """
    days, window = books.calendar.days, books.calendar.windows.number
    losses = np.zeros((days.count, profit.shape[1]))
    if not window.any():
        return losses
    opens = np.r_[False, np.diff(window) > 0]
    is_inherited = _is_inherited(books)

    def statuses(name: str) -> tuple[Array, Array]:
        is_on = (books.table(name) > 0) & ~is_inherited
        return is_on, np.r_[np.zeros_like(is_on[:1]), is_on[:-1]]

    is_on, was_on = statuses("status")
    starts = is_on & ~was_on
    told = books.table("self_scheduled") == 0
    ordered = starts & told
    if books.is_later:
        earlier_on, earlier_was_on = statuses(EARLIER + "status")
        ordered &= ~(earlier_on & ~earlier_was_on)
    began = np.maximum.accumulate(np.where(starts, np.arange(len(window))[:, None], 0), axis=0)
    # A run ends with the snapshot of its stop, which bears the cost of shutting down.
    in_run = np.take_along_axis(ordered, began, axis=0) & (is_on | was_on) & told
    is_cut = days.total(in_run & was_on & opens[:, None]) > 0
    t, unit = np.nonzero(in_run & is_cut[days.number])
    runs, run = np.unique([days.number[t], unit, began[t, unit]], axis=1, return_inverse=True)
    np.add.at(losses, (runs[0], runs[1]), (-np.bincount(run, profit[t, unit])).clip(min=0))
    return losses


def _is_inherited(books: Books) -> Array:
    """By (snapshot, participant): whether it is still kept on by its state before the study.

    After a window that failed, the study begins anew.
    """
    window = books.calendar.windows.number
    t = np.arange(len(window))
    first = np.maximum.accumulate(np.where(np.r_[True, books.failed[window[:-1]]], t, 0))
    last_off = np.maximum.accumulate(np.where(books.table("status") > 0, -1, t[:, None]), axis=0)
    is_first_run = last_off < first[:, None]
    return is_first_run & ((t - first)[:, None] < books.table("initial_run")[window[first]])
