"""Which units the dynamic program may schedule, and their description for it."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.units import Units


def with_units(market: Market, source: Formulation, kind: Array, modelled: Array) -> Market:
    """A unit qualifies if the dynamic program models all its columns and own rows.

    `kind` is by column, as in `market/units.py` or -1. `modelled` is by own row.
    """
    limits, curves = source.limits, source.curves
    power = market.scale.power
    blocks = market.labels.participants.get_indexer([f"Generator:{n}" for n in limits.names])
    columns = np.full((market.block_count, 8), -1)
    known = np.flatnonzero(kind >= 0)[::-1]
    columns[market.owner[known], kind[known]] = known  # each kind's first column is written last

    # The cost columns must keep their own costs, which a price on them would change.
    foreign = market.by_block((kind < 0) | (market.is_coupled & (kind > u.RESERVE))) > 0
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
    )
    return replace(market, units=units.take(qualifies), unit_blocks=blocks[qualifies])


def unless_changed(market: Market, before: Market) -> Market:
    """Leave to a MILP every unit whose block a user's `extra_functionality` has changed."""
    same = np.array([market.block(i).equals(before.block(i)) for i in market.unit_blocks], bool)
    return replace(market, units=market.units.take(same), unit_blocks=market.unit_blocks[same])
