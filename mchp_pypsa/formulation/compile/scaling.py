"""Bringing a market's numbers near 100 MW and 30 a MWh."""

import numpy as np
import pypsa
from scipy import sparse

from mchp_pypsa.formulation.network import attributes, working_copy
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import LOST_LOAD, Scale
from mchp_pypsa.market.program import Program

_UNITLESS = ("-cold_", "-origin", "-ratio", "-maintenance", "-phase_shift", "_delta", "_lambda")


def typical_scale(n: pypsa.Network, program: Program, energy: Array) -> Scale:
    """`energy` marks the columns whose cost is per MWh. Lost load is no typical offer."""
    generators = attributes.active(n, "Generator")
    sizes = generators.p_nom[generators.carrier != LOST_LOAD]
    sizes = np.r_[sizes, attributes.active(n, "StorageUnit").p_nom]
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    peak = working_copy.fixed_demand(n).abs().sum(axis=1).max()
    power = min(np.quantile(sizes, 0.9, method="lower") if len(sizes) else np.inf, peak or np.inf)
    costs = np.abs(program.cost[energy & (program.cost != 0)])
    cost = np.median(costs) / n.snapshot_weightings.objective.mean() if len(costs) else 30.0
    return Scale(_power_of_ten(power / 100), _power_of_ten(cost / 30))


def _power_of_ten(ratio: float) -> float:
    """1 for any ratio from 1/10 to 10, so that most markets keep their own units."""
    exponent = np.log10(ratio) if np.isfinite(ratio) else 0.0
    return float(10.0 ** np.round(exponent + 1e-6)) if abs(exponent) >= 1 else 1.0


def family_scale(family: str, scale: Scale) -> float:
    """The size of one internal unit of a continuous variable."""
    if any(part in family for part in _UNITLESS):
        return 1.0
    return scale.money if family.endswith("cost_piecewise") else scale.power


def row_scales(matrix: Matrix, column_scale: Array, integer: Array) -> Array:
    """What brings each row's largest entry on a continuous column to one."""
    largest = abs(matrix).multiply(column_scale * ~integer).max(axis=1).toarray()
    return np.where(largest > 0, largest, 1.0)


def scaled(program: Program, columns: Array, rows: Array, money: float) -> Program:
    def between(left: Array, matrix: Matrix, right: Array) -> Matrix:
        return Matrix(sparse.diags_array(left) @ matrix @ sparse.diags_array(right))

    return Program(
        program.cost * columns / money,
        program.lower / columns,
        program.upper / columns,
        program.integer,
        between(1 / rows, program.matrix, columns),
        program.row_lower / rows,
        program.row_upper / rows,
        between(1 / columns, program.squares, columns**2),
    )
