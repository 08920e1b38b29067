"""Commitment and ramp rows that have the integer solutions of PyPSA's, and a tighter relaxation.

Minimum times follow Rajan and Takriti (2005), output limits Gentile, Morales-España and Ramos
(2017), and ramps Damcı-Kurt et al. (2016).
"""

from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import numpy as np
import pypsa

from mchp_pypsa.formulation.constraints.unit_limits import UnitLimits, unit_limits
from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term, add_cost, earlier
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.market.arrays import Array

PREFIX = "Generator-unit-"


@contextmanager
def commitment_rows(n: pypsa.Network) -> Iterator[UnitLimits]:
    limits = unit_limits(n, attributes.single_units(n))
    _hide(n, limits)
    yield limits
    _add_commitment(n.model, limits)
    add_cost(n.model, _add_start_tiers(n.model, n, limits))


def _hide(n: pypsa.Network, limits: UnitLimits) -> None:
    """Blank the attributes whose rows we write ourselves."""
    generators = n.c["Generator"]
    generators.static.loc[limits.names, ["min_up_time", "min_down_time"]] = 0
    for limit in ("up", "down", "start_up", "shut_down"):
        name = f"ramp_limit_{limit}"
        generators.static.loc[limits.names, name] = np.nan
        if name in generators.dynamic:
            generators.dynamic[name] = generators.dynamic[name].drop(
                columns=limits.names, errors="ignore"
            )


def _add_commitment(model: linopy.Model, limits: UnitLimits) -> None:
    if limits.names.empty:
        return
    table = Table(model, limits.names)
    p, u, start, stop, reserve = (
        table.labels(f"Generator-{name}")
        for name in ("p", "status", "start_up", "shut_down", "reserve")
    )
    first = np.arange(len(p))[:, None] == 0

    def rows(
        name: str,
        terms: list[Term],
        sign: str,
        rhs: Array | float = 0.0,
        where: Array | bool = True,
    ) -> None:
        table.add_rows(PREFIX + name, terms, sign, rhs, where)

    switch: list[Term] = [(1, u), (-1, earlier(u)), (-1, start), (1, stop)]
    rows("switch", switch, "=", first & limits.on_before)
    rows("up-time", [*_recent(start, limits.min_up), (-1, u)], "<=")
    rows("down-time", [*_recent(stop, limits.min_down), (1, u)], "<=", 1)
    rows("held-on", [(1, u)], ">=", 1, limits.must_be_on)
    rows("held-off", [(1, u)], "<=", 0, limits.must_be_off)

    least, most, stops_next = limits.least, limits.most, earlier(stop, -1)
    room = np.where(reserve == ABSENT, limits.stop_max, limits.stop_room)
    ceiling: list[Term] = [(1, p), (1, reserve), (-most, u)]
    start_cut = most - limits.start_max
    stop_cut = np.where(stops_next == ABSENT, 0, most - earlier(room, -1))
    # A unit that can stop right after starting needs the two cuts in separate rows.
    joint = (limits.min_up > 1) | (start_cut == 0)
    rows("ceiling", [*ceiling, (start_cut, start), (stop_cut * joint, stops_next)], "<=")
    rows("stop-ceiling", [*ceiling, (stop_cut, stops_next)], "<=", 0, ~joint & (stop_cut > 0))

    floor: list[Term] = [(1, p), (-least, u)]
    start_lift = limits.start_min - least
    stop_lift = np.where(stops_next == ABSENT, 0, earlier(limits.stop_min, -1) - least)
    rows("start-floor", [*floor, (-start_lift, start)], ">=", 0, start_lift > 0)
    rows("stop-floor", [*floor, (-stop_lift, stops_next)], ">=", 0, stop_lift > 0)

    # The output before the first snapshot is a constant, which joins that snapshot's ramp.
    known = limits.on_before & ~np.isnan(limits.output_before)
    before = np.where(first & known, limits.output_before, 0.0)
    up, down, later = limits.ramp_up + before, limits.ramp_down - before, ~first
    rises: list[Term] = [(1, p), (1, reserve), (-1, earlier(p)), (-up, u)]
    rises += [(up - limits.start_max, start), (limits.stop_min * later, stop)]
    binds = up < most - earlier(least, fill=0)
    rows("ramp-up", rises, "<=", 0, binds & (later | known))
    falls: list[Term] = [(1, earlier(p)), (-1, p), (-down, u)]
    falls += [(down + limits.start_min, start), (-limits.stop_max * later, stop)]
    binds = (down < earlier(most, fill=0) - least) | (limits.stop_max < room)
    rows("ramp-down", falls, "<=", 0, binds & (later | known))


def _add_start_tiers(model: linopy.Model, n: pypsa.Network, limits: UnitLimits) -> list[Term]:
    """A start pays each further tier's extra cost unless the unit stopped more recently."""
    lags, costs = attributes.start_tiers(n.c["Generator"].static.loc[limits.names])
    table, terms = Table(model, limits.names), []
    start, stop = table.labels("Generator-start_up"), table.labels("Generator-shut_down")
    t = np.arange(len(n.snapshots))[:, None]
    cheaper = attributes.dense(n, "Generator", "start_up_cost", limits.names)
    for tier, (lag, cost) in enumerate(zip(lags.T, costs.T), start=2):
        given = ~np.isnan(lag)
        cold, term = table.add_variables(f"Generator-cold_{tier}", given, cost - cheaper, upper=1)
        can_be_cold = given & (t + limits.off_before >= lag)
        window = np.where(can_be_cold.any(axis=0), lag - 1, 0)
        row: list[Term] = [(1, cold), (-1, start), *_recent(earlier(stop), window)]
        table.add_rows(f"{PREFIX}cold-{tier}", row, ">=", 0, can_be_cold)
        terms.append(term)
        cheaper = cost
    return terms


def _recent(switches: Array, window: Array) -> list[Term]:
    """The sum of the switches in the last `window` snapshots, this one included."""
    longest = min(int(window.max(initial=0)), len(switches))
    return [(lag < window, earlier(switches, lag)) for lag in range(longest)]
