"""Scaling: bringing a market's numbers near 100 MW and 30 a MWh, where the tolerances hold."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mchp_pypsa.formulation.compile.ownership import Columns
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.network import attributes, working_copy
from mchp_pypsa.formulation.roles import Measure
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import Scale
from mchp_pypsa.market.program import Program

TYPICAL_POWER = 100.0
TYPICAL_PRICE = 30.0


@dataclass(frozen=True)
class Scales:
    """The user's value of one internal unit: of power and price, and by column and row."""

    market: Scale
    columns: Array
    rows: Array

    def applied_to(self, program: Program) -> Program:
        def between(left: Array, matrix: Matrix, right: Array) -> Matrix:
            return Matrix(sparse.diags_array(left) @ matrix @ sparse.diags_array(right))

        columns, rows = self.columns, self.rows
        return Program(
            program.cost * columns / self.market.money,
            program.lower / columns,
            program.upper / columns,
            program.integer,
            between(1 / rows, program.matrix, columns),
            program.row_lower / rows,
            program.row_upper / rows,
            between(1 / columns, program.squares, columns**2),
        )


def scales_of(source: Formulation, program: Program, columns: Columns, balance: Array) -> Scales:
    scale = Scale(_power_scale(source), _price_scale(source, program, columns))
    sizes = {Measure.POWER: scale.power, Measure.MONEY: scale.money, Measure.NUMBER: 1.0}
    by_variable = np.array([sizes[role.measure] for role in columns.roles])
    by_column = np.where(program.integer, 1.0, by_variable[columns.variable])
    # Each row's largest entry on a continuous column becomes one.
    largest = abs(program.matrix).multiply(by_column * ~program.integer).max(axis=1).toarray()
    by_row = np.where(largest > 0, largest, 1.0)
    by_row[balance] = scale.power
    return Scales(scale, by_column, by_row)


def _power_scale(source: Formulation) -> float:
    """From a large unit, or from the peak load if that is less. A penalty is no typical offer."""
    n = source.network
    generators = attributes.active(n, "Generator")
    is_penalty = attributes.labelled("Generator", generators.index).isin([*source.roles.penalties])
    sizes = np.r_[generators.p_nom[~is_penalty], attributes.active(n, "StorageUnit").p_nom]
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    large_unit = np.quantile(sizes, 0.9, method="lower") if len(sizes) else np.inf
    peak = working_copy.fixed_demand(n).abs().sum(axis=1).max()
    return _power_of_ten(min(large_unit, peak or np.inf) / TYPICAL_POWER)


def _price_scale(source: Formulation, program: Program, columns: Columns) -> float:
    """From the median marginal cost."""
    is_penalty = np.r_[columns.assets.isin([*source.roles.penalties]), False][columns.asset]
    offered = (columns.signs_in("dispatch") != 0) & ~is_penalty
    if not len(costs := np.abs(program.cost[offered & (program.cost != 0)])):
        return 1.0
    hours = source.network.snapshot_weightings.objective.mean()
    return _power_of_ten(np.median(costs) / hours / TYPICAL_PRICE)


def _power_of_ten(ratio: float) -> float:
    """1 for any ratio from 1/10 to 10, so that most markets keep their own units."""
    exponent = np.log10(ratio) if np.isfinite(ratio) else 0.0
    nudged = exponent + 1e-6  # so that rounding in the ratio does not decide a tie
    return float(10.0 ** np.round(nudged)) if abs(exponent) >= 1 else 1.0
