"""A linopy model as one program, in the user's units and linopy's order."""

from dataclasses import dataclass, replace

import linopy
import numpy as np
from scipy import sparse

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import Program


@dataclass(frozen=True)
class ModelArrays:
    """Each quadratic cost adds one column, after the model's own."""

    program: Program
    column_of: Array  # by variable label; -1 where masked
    rows_of: dict[str, Array]  # by constraint name, in the shape of its labels; -1 where masked
    squared: Array  # the column that each added column squares


def model_arrays(model: linopy.Model) -> ModelArrays:
    matrices = model.matrices
    if model.objective.sense != "min":
        raise InputError("The model's objective must be a cost to minimise.")
    if len(model.variables.sos) or matrices.indicator_A is not None or "S" in matrices.vtypes:
        raise InputError(
            "The model has SOS, indicator or semi-continuous terms, which cannot be priced. "
            "State them with binary variables, and give piecewise curves distinct breakpoints."
        )
    size, sense = len(matrices.vlabels), matrices.sense
    matrix = Matrix((0, size)) if matrices.A is None else Matrix(matrices.A)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    program = Program.linear(
        matrices.c,
        (matrices.lb, matrices.ub),
        matrix,
        (np.where(sense == "<", -np.inf, matrices.b), np.where(sense == ">", np.inf, matrices.b)),
    )
    program = replace(program, integer=matrices.vtypes != "C")

    curvature = _curvature(matrices.Q, size)
    squared = np.flatnonzero(curvature)
    program = program.with_columns(np.ones(len(squared)), 0.0, np.inf)
    entries = (curvature[squared], (size + np.arange(len(squared)), squared))
    program = replace(program, squares=Matrix(entries, shape=(program.size, program.size)))

    row_of = _positions(matrices.clabels, model._cCounter)
    rows_of = {name: row_of[each.labels.values] for name, each in model.constraints.items()}
    return ModelArrays(program, _positions(matrices.vlabels, model._xCounter), rows_of, squared)


def row_places(
    model: linopy.Model, arrays: ModelArrays, rows: Array
) -> list[tuple[str, dict[str, object]]]:
    """Each row's constraint, and its label along each of that constraint's dimensions."""
    found = {}
    for name, table in arrays.rows_of.items() if len(rows) else ():
        labels = model.constraints[name].labels
        for at in np.argwhere(np.isin(table, rows)):
            place = {dim: labels.get_index(dim)[k] for dim, k in zip(labels.dims, at)}
            found[table[tuple(at)]] = name, place
    return [found[row] for row in rows]


def _positions(labels: Array, count: int) -> Array:
    position = np.full(count + 1, -1)  # the last entry answers for the label -1
    position[labels] = np.arange(len(labels))
    return position


def _curvature(hessian: sparse.csc_matrix | None, size: int) -> Array:
    if hessian is None:
        return np.zeros(size)
    diagonal = hessian.diagonal()
    if hessian.count_nonzero() > np.count_nonzero(diagonal) or (diagonal < 0).any():
        raise InputError("Quadratic costs must be convex, and each on a single variable.")
    return diagonal / 2
