"""Which units the dynamic program may schedule, and their description for it."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.formulation.constraints.reserve_offers import HELD, OFF, ON
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.units import Units


def with_units(
    market: Market, source: Formulation, variable: Array, kind: Array, modelled: Array
) -> Market:
    """A unit qualifies if the dynamic program models all its columns and own rows.

    `variable` is by column: its number among the model's. So is `kind`, as in `market/units.py` or
    -1. `modelled` is by own row.
    """
    limits, curves = source.limits, source.curves
    power = market.scale.power
    blocks = market.labels.participants.get_indexer([f"Generator:{n}" for n in limits.names])
    columns = np.full((market.block_count, u.KINDS), -1)
    known = np.flatnonzero(kind >= 0)[::-1]
    columns[market.owner[known], kind[known]] = known  # each kind's first column is written last

    # The cost columns must keep their own costs, which a price on them would change.
    foreign = market.by_block((kind < 0) | (market.is_coupled & (kind > u.PRODUCT))) > 0
    foreign[market.row_owner[~modelled]] = True

    curve = curves.names.get_indexer(limits.names)
    kinks = np.c_[curves.kinks, np.full(len(curves.kinks), np.nan)].T[curve]
    square = columns[blocks, u.SQUARE, None] + np.arange(len(market.hours))
    curvature = market.program.squares.sum(axis=1)[square] * (square[:, :1] >= 0)
    squares = market.by_block(kind == u.SQUARE)[blocks]
    qualifies = (
        (blocks >= 0)
        & ~foreign[blocks]
        & ~(kinks <= 0).any(axis=1)
        & np.isin(squares, (0, len(market.hours)))
    )

    tables = [limits.p_min, limits.p_max, limits.ramp_up, limits.ramp_down]
    tables += [limits.start_min, limits.start_max]
    tables += [limits.stop_min, limits.stop_max, limits.stop_room]
    lags, _ = attributes.start_tiers(source.network.c["Generator"].static.loc[limits.names])
    units = Units(
        columns[blocks],
        np.transpose(tables, (2, 0, 1)) / power,
        curvature,
        kinks / power,
        lags,
        limits.min_up.astype(np.int64),
        limits.min_down.astype(np.int64),
        limits.on_before,
        limits.off_before,
        limits.output_before / power,
        *_offers(market, source, variable, columns[:, u.OUTPUT], blocks),
    )
    return replace(market, units=units.take(qualifies), unit_blocks=blocks[qualifies])


def _offers(
    market: Market, source: Formulation, variable: Array, first_output: Array, blocks: Array
) -> tuple[Array, Array, Array, Array]:
    """The last four fields of `Units`, for the units that are these blocks."""
    offering, count = source.offered.generators, len(market.hours)
    made = np.zeros((2, 0), bool) if offering is None else (offering.most > 0).any(axis=(2, 3))
    state, product = np.nonzero(made)  # by offer
    columns = np.zeros((market.block_count + 1, count, len(state)), int)
    sides = np.zeros((len(blocks), len(state)), int)
    members = np.zeros((len(blocks), made.size, len(state)), bool)
    limits = np.full((len(blocks), count, made.size), np.inf)
    if offering is not None and len(state):
        names = list(source.model.variables)
        for offer, (name, k) in enumerate(
            zip((f"Generator-{HELD[each]}" for each in state), product)
        ):
            at = np.flatnonzero((variable == names.index(name)) & (market.position == k))
            block = market.owner[at]
            columns[block, market.snapshot[at], offer] = at - first_output[block]
        unit = offering.names.get_indexer(source.limits.names)  # -1 for one with no columns
        lowers = ~offering.raises[product, 0].T[unit]
        sides = np.where(lowers, u.LOWERING, u.RAISING) + (u.RAISING_OFF - u.RAISING) * (
            state == OFF
        )
        if ramps := source.offered.ramps:
            like_spinning = (state == ON) & (offering.products.ramp_share[product] > 0)
            sides[np.ix_(source.limits.names.isin(ramps.plain_units), like_spinning)] = u.RAMPING
        same_state = np.arange(2)[:, None, None] == state
        members[:] = (same_state & offering.products.nested[:, product]).reshape(members.shape[1:])
        limits = offering.pool.reshape(made.size, count, -1).T[unit] / market.scale.power
    return columns[blocks], sides, members, limits


def unless_changed(market: Market, before: Market) -> Market:
    """Leave to a MILP every unit whose block a user's `extra_functionality` has changed."""
    same = np.array([market.block(i).equals(before.block(i)) for i in market.unit_blocks], bool)
    return replace(market, units=market.units.take(same), unit_blocks=market.unit_blocks[same])
