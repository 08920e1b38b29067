"""Adding rows and columns to a linopy model, a (snapshot, name) table at a time.

Terms are plain arrays of variable labels: linopy's own arithmetic aligns coordinates at every
step, which takes seconds on a thousand units.
"""

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.market.program import Array

Term = tuple[Array | float, Array]  # coefficients and labels, with -1 for no variable
ABSENT = -1


class Table:
    """The rows and columns of some components over all snapshots."""

    def __init__(self, model: linopy.Model, names: pd.Index, **more: pd.Index) -> None:
        self.model = model
        self.coords = {
            **more,
            "snapshot": model.parameters["snapshots"].to_index().rename("snapshot"),
            "name": names.rename("name"),
        }
        self.shape = tuple(len(index) for index in self.coords.values())

    def labels(self, variable: str) -> Array:
        names = self.coords["name"]
        if variable not in self.model.variables:
            return np.full(self.shape[-2:], ABSENT)
        labels = self.model.variables[variable].labels.transpose("snapshot", "name")
        at = labels.indexes["name"].get_indexer(names)
        return np.where(at >= 0, labels.values[:, at], ABSENT)

    def add_variables(
        self,
        name: str,
        where: Array | bool = True,
        cost: Array | float = 0.0,
        lower: float = 0.0,
        upper: float = np.inf,
        integer: bool = False,
    ) -> tuple[Array, Term]:
        """Returns the new labels, and their term of the objective."""
        mask = self._array(where)
        if not mask.any():
            return np.full(self.shape, ABSENT), (0.0, np.empty(0, int))
        added = self.model.add_variables(lower, upper, mask.coords, name, mask, integer=integer)
        return added.labels.values, (cost, added.labels.values)

    def add_rows(
        self,
        name: str,
        terms: list[Term],
        sign: str,
        rhs: Array | float = 0.0,
        where: Array | bool = True,
    ) -> None:
        mask = self._array(where)
        if not mask.any():
            return
        factors, labels = (
            np.stack([np.broadcast_to(term[side], self.shape) for term in terms], axis=-1)
            for side in (0, 1)
        )
        present = (labels != ABSENT) & (factors != 0) & mask.values[..., None]
        dims = (*self.coords, "_term")
        data = {
            "coeffs": (dims, np.where(present, factors, 0.0)),
            "vars": (dims, np.where(present, labels, ABSENT)),
        }
        left = linopy.LinearExpression(xr.Dataset(data, self.coords), self.model)
        right = self._array(np.where(mask.values, rhs, 0.0))
        self.model.add_constraints(left, sign, right, name=name, mask=mask)

    def _array(self, values: Array | float) -> xr.DataArray:
        return xr.DataArray(np.broadcast_to(values, self.shape), self.coords, list(self.coords))


def earlier(values: Array, lag: int = 1, fill: float = ABSENT) -> Array:
    """The table `lag` snapshots ago. A negative lag looks ahead."""
    shifted, count = np.full_like(values, fill), len(values)
    if 0 <= lag < count:
        shifted[lag:] = values[: count - lag]
    elif -count < lag < 0:
        shifted[:lag] = values[-lag:]
    return shifted


def expression(model: linopy.Model, terms: list[Term]) -> linopy.LinearExpression:
    """The sum of all the terms."""
    factors = np.concatenate([np.broadcast_to(f, labels.shape).ravel() for f, labels in terms])
    labels = np.concatenate([labels.ravel() for _, labels in terms])
    present = labels != ABSENT
    data = {"coeffs": ("_term", factors[present]), "vars": ("_term", labels[present])}
    return linopy.LinearExpression(xr.Dataset(data), model)
