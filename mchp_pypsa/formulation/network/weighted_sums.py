"""Limits on weighted sums: of branches' flows (interfaces), and of components' outputs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.market.arrays import Array, Matrix

# By type of row: the kinds of component that its weights may name.
SUMMED = {
    terms.INTERFACE: (*attributes.PASSIVE, *attributes.CONTROLLABLE),
    terms.OUTPUT_LIMIT: (*attributes.TRADERS, *attributes.CONTROLLABLE),
}


@dataclass(frozen=True)
class WeightedSums:
    """The tables are by (snapshot, sum), and infinite where there is no limit or no penalty."""

    names: pd.Index
    components: pd.Index  # the labels of the active components that have a weight
    weights: Matrix  # (sum, component)
    lower: Array
    upper: Array
    penalty: Array
    groups: Array  # by sum. Those of one group share an excess, at the least of their penalties.

    @property
    def leader(self) -> Array:
        """By sum: the first of its group."""
        number = np.arange(len(self.names))
        first = pd.Series(number).groupby(self.groups).transform("first").to_numpy(int)
        return np.where(self.groups == "", number, first)


def weighted_sums(n: pypsa.Network, kind: str, problems: list[str]) -> WeightedSums:
    rows = terms.Rows(n, kind, problems)
    lower, upper, penalty = (
        np.where(np.isnan(table := rows.series(attribute)), unset, table)
        for attribute, unset in (("lower", -np.inf), ("upper", np.inf), ("penalty", np.inf))
    )
    rows.refuse((lower > upper) | (lower == np.inf) | (upper == -np.inf), "lower is above upper")
    rows.refuse(np.isinf([lower, upper]).all(axis=(0, 1)), "it has neither lower nor upper")
    rows.refuse(penalty < 0, "penalty is negative")

    known = attributes.Components(n, SUMMED[kind] if len(rows) else ())
    cells = []
    for row, weights in enumerate(rows.weights()):
        for name, weight in weights.items():
            try:
                label = known.label(name)
            except InputError as error:
                rows.refuse_row(row, str(error))
            else:  # An inactive component has no flow or output to add.
                cells += [(row, label, weight)] if known.is_active(label) and weight else []
    table = pd.DataFrame(cells, columns=["row", "label", "weight"])
    column, labels = pd.factorize(table["label"])
    entries = table["weight"].to_numpy(float), (table["row"].to_numpy(int), column)
    matrix = Matrix(entries, shape=(len(rows), len(labels)))
    # Passing a limit for nothing is having none.
    free = penalty == 0
    return WeightedSums(
        rows.names,
        pd.Index(labels, dtype=object),
        matrix,
        np.where(free, -np.inf, lower),
        np.where(free, np.inf, upper),
        np.where(free, np.inf, penalty),
        rows.text("overflow_group"),
    )
