"""A program as a linopy model, and back."""

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa import internals
from mchp_pypsa.market.arrays import Array, ranges
from mchp_pypsa.market.program import Program


def as_linopy_model(program: Program, offset: float) -> tuple[linopy.Model, Array]:
    """The program as a linopy model, and its columns' labels there. Empty rows are left out."""
    model = linopy.Model()
    labels = np.empty(program.size, int)
    for name, integer in (("continuous", False), ("integer", True)):
        # linopy overlooks the integers of a variable that has the name of its dimension.
        if len(at := pd.Index(np.flatnonzero(program.integer == integer), name=f"{name}_column")):
            lower, upper = (pd.Series(end[at], at) for end in (program.lower, program.upper))
            labels[at] = model.add_variables(lower, upper, name=name, integer=integer).labels

    def expression(factors: Array, terms: Array, *dims: str) -> linopy.LinearExpression:
        parts = {"coeffs": ((*dims, "_term"), factors), "vars": ((*dims, "_term"), terms)}
        return linopy.LinearExpression(xr.Dataset(parts), model)

    one = model.add_variables(1, 1, name="one")  # so that a relative gap is of the whole cost
    model.add_objective(expression(np.r_[program.cost, offset], np.r_[labels, one.labels.item()]))

    matrix = program.matrix
    equal = program.row_lower == program.row_upper
    lengths = np.diff(matrix.indptr)
    # linopy pads rows to one length, so rows of like length go together.
    widths = 2 ** np.ceil(np.log2(lengths.clip(min=1))).astype(int)
    for sign, level, chosen in (
        ("=", program.row_lower, equal),
        (">=", program.row_lower, ~equal & np.isfinite(program.row_lower)),
        ("<=", program.row_upper, ~equal & np.isfinite(program.row_upper)),
    ):
        for width in np.unique(widths[chosen & (lengths > 0)]):
            rows = np.flatnonzero(chosen & (lengths > 0) & (widths == width))
            filled = np.arange(width) < lengths[rows, None]
            at = ranges(matrix.indptr[rows], lengths[rows])
            factors = np.zeros(filled.shape)
            terms = np.full(filled.shape, -1)
            factors[filled] = matrix.data[at]
            terms[filled] = labels[matrix.indices[at]]
            dim = f"rows_{len(model.constraints)}"
            model.add_constraints(
                expression(factors, terms, dim), sign, xr.DataArray(level[rows], dims=dim)
            )
    return model, labels


def solution_by_label(model: linopy.Model) -> Array:
    """With zero for the label -1. Raises AttributeError if there is no solution."""
    values = np.zeros(internals.variable_label_count(model) + 1)
    for _, variable in model.variables.items():
        values[variable.labels.values] = variable.solution.values
    values[-1] = 0.0
    return values
