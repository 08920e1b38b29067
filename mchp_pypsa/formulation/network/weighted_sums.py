"""Limits on weighted sums of flows, outputs, statuses and starts.

An `interface` weighs flows, an `output_limit` outputs, and a `limit` any of the four.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, PASSIVE, TRADERS, UNITS
from mchp_pypsa.formulation.network.participant_groups import traders_and_branches
from mchp_pypsa.formulation.network.terms import (
    INTERFACE,
    LIMIT,
    MW,
    OUTPUT_LIMIT,
    START_UP,
    STATUS,
)
from mchp_pypsa.market.arrays import Array, Matrix

# By type of row: the kinds of component that it may name.
SUMMED = {
    INTERFACE: (*PASSIVE, *CONTROLLABLE),
    OUTPUT_LIMIT: (*TRADERS, *CONTROLLABLE),
    LIMIT: (*TRADERS, *CONTROLLABLE, *PASSIVE),
}


@dataclass(frozen=True)
class WeightedSums:
    """The tables are by (snapshot, sum), and infinite where there is no limit or no penalty."""

    names: pd.Index
    rows: pd.Index  # of the global constraints
    # By term: its `row`, `quantity`, `label` and `weight`, which is 0 for an inactive component.
    terms: pd.DataFrame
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

    def weighing(self, labels: pd.Index | list[str]) -> Array:
        """By sum: whether any of these components has a weight in it."""
        terms = self.terms[self.terms.weight != 0]
        return np.asarray(self.rows.isin(terms.row[terms.label.isin(labels)]))

    def weights(self, labels: pd.Index, quantity: str = MW) -> Matrix:
        """By (sum, label)."""
        terms = self.terms[(self.terms.quantity == quantity) & self.terms.label.isin(labels)]
        cells = self.rows.get_indexer(terms.row), labels.get_indexer(terms.label)
        matrix = Matrix((terms.weight.to_numpy(float), cells), (len(self.rows), len(labels)))
        matrix.eliminate_zeros()
        return matrix

    def part(self, chosen: Array) -> "WeightedSums":
        terms = self.terms[self.terms.row.isin(self.rows[chosen])]
        tables = (each[..., chosen] for each in (self.lower, self.upper, self.penalty, self.groups))
        return WeightedSums(self.names[chosen], self.rows[chosen], terms, *tables)

    def followed_by(self, other: "WeightedSums") -> "WeightedSums":
        return WeightedSums(
            self.names.append(other.names),
            self.rows.append(other.rows),
            pd.concat([self.terms, other.terms]),
            np.hstack([self.lower, other.lower]),
            np.hstack([self.upper, other.upper]),
            np.hstack([self.penalty, other.penalty]),
            np.r_[self.groups, other.groups],
        )


def weighted_sums(n: pypsa.Network, problems: list[str]) -> dict[str, WeightedSums]:
    """By type, where a `limit` on the grid's flows alone counts as an `interface`."""
    sums = {kind: sums_in(terms.Rows(n, kind, problems)) for kind in SUMMED}
    if len((limits := sums[LIMIT]).names):
        traders, branches = traders_and_branches(n)
        on_grid = limits.weighing(branches) & ~limits.weighing(traders)
        sums[INTERFACE] = sums[INTERFACE].followed_by(limits.part(on_grid))
        sums[LIMIT] = limits.part(~on_grid)
    return sums


def sums_in(rows: terms.Rows) -> WeightedSums:
    lower, upper, penalty = (
        np.where(np.isnan(table := rows.series(attribute)), unset, table)
        for attribute, unset in (("lower", -np.inf), ("upper", np.inf), ("penalty", np.inf))
    )
    rows.refuse((lower > upper) | (lower == np.inf) | (upper == -np.inf), "lower is above upper")
    rows.refuse(np.isinf([lower, upper]).all(axis=(0, 1)), "it has neither lower nor upper")
    rows.refuse(penalty < 0, "penalty is negative")
    before = len(rows.problems)
    table = _terms(rows)
    if len(rows.problems) == before:
        is_empty = ~rows.static.index.isin(table.row[table.weight != 0])
        cannot_hold = is_empty & ((lower > 0) | (upper < 0)) & np.isinf(penalty)
        rows.refuse(cannot_hold, "it weighs no active component, and so cannot hold")
    # Passing a limit for nothing is having none.
    free = penalty == 0
    return WeightedSums(
        rows.names,
        rows.static.index,
        table,
        np.where(free, -np.inf, lower),
        np.where(free, np.inf, upper),
        np.where(free, np.inf, penalty),
        rows.text("overflow_group"),
    )


def _terms(rows: terms.Rows) -> pd.DataFrame:
    found = []
    for quantity in (MW, STATUS, START_UP):
        if not terms.is_attribute(rows.kind, quantity) or not any(cells := rows.weights(quantity)):
            continue
        known = attributes.Components(rows.n, SUMMED[rows.kind])
        for row, weights in enumerate(cells):
            for name, weight in weights.items():
                try:
                    label = known.label(name)
                    _check_quantity(rows.n, label, quantity)
                except InputError as error:
                    rows.refuse_row(row, str(error))
                else:
                    weight = float(weight) if known.is_active(label) else 0.0
                    found.append((rows.static.index[row], quantity, label, weight))
    return pd.DataFrame(found, columns=["row", "quantity", "label", "weight"])


def _check_quantity(n: pypsa.Network, label: str, quantity: str) -> None:
    kind, _, name = label.partition(":")
    if quantity != MW and not (kind in UNITS and n.c[kind].static.at[name, "committable"]):
        raise InputError(f"{kind} '{name}' is not committable, and so has no status and no starts.")
    if quantity == START_UP and n.c[kind].static.at[name, "p_nom_mod"] > 0:
        raise InputError(f"The starts of {kind} '{name}' are not counted, since it has p_nom_mod.")
