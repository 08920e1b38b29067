"""The terms of a market that PyPSA has no component for, as rows of its global constraints.

Reserve products, offers and requirements, interfaces and other limits are each a row with a
`type` of its own. PyPSA exports, imports and slices those rows and their series like any others,
and builds no constraint for a type that it does not know.

A row's name may begin with its type and a colon, so that a product and a requirement can both be
called `spinning`. A cell that holds several names, or weights, holds them as JSON.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import listed
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables.records import json_cell

TABLE = "GlobalConstraint"
PRODUCT, OFFER, REQUIREMENT = "reserve_product", "reserve_offer", "reserve_requirement"
LIMIT, INTERFACE, OUTPUT_LIMIT = "limit", "interface", "output_limit"
# The cells of a limit that weigh each quantity: outputs and flows in MW, statuses, and starts.
MW, STATUS, START_UP = "weights", "status_weights", "start_up_weights"

_SUM = (MW, "lower", "upper", "penalty")
ATTRIBUTES = {
    PRODUCT: (
        *("direction", "response_time", "held_while", "duration"),
        *("ramp_group", "cumulative", "ramp_share", "ramp_averaged"),
    ),
    OFFER: ("component", "product", "mw", "price", "p_min", "p_max", "fixed_cost"),
    REQUIREMENT: ("mw", "products", "zones", "buses", "components", "includes", "penalty", "width"),
    INTERFACE: (*_SUM, "overflow_group"),
    OUTPUT_LIMIT: _SUM,
    LIMIT: (*_SUM, STATUS, START_UP),
}
TEXTS = (
    *("direction", "held_while", "ramp_group", "component", "product"),
    *("products", "zones", "buses", "components", "includes", "overflow_group"),
    *(MW, STATUS, START_UP),
)
LATER_STEP = re.compile(r"(penalty|width)_([2-9]|[1-9]\d+)")  # of a requirement's demand curve
HELD, REGULATING = "held", "regulating"  # the series in which a solved network keeps its reserves
ZONE = "zone"  # the buses' attribute that a requirement's `zones` refer to
DERIVED = "zonal"  # the key in `n.meta` of a network that was derived from a nodal one


def is_attribute(kind: str, attribute: str) -> bool:
    return attribute in ATTRIBUTES[kind] or bool(
        kind == REQUIREMENT and LATER_STEP.fullmatch(attribute)
    )


def is_of_any_type(attribute: str) -> bool:
    return any(is_attribute(kind, attribute) for kind in ATTRIBUTES)


def is_term(n: pypsa.Network) -> Array:
    """By global constraint: whether it is one of ours."""
    return np.asarray(n.c[TABLE].static["type"].isin(list(ATTRIBUTES)), bool)


def row_name(kind: str, name: str) -> str:
    return f"{kind}:{name}"


def offer_name(product: str, component: str) -> str:
    return f"{product} from {component}"


def as_cell(value: Any) -> str:
    """Several names, or weights by name."""
    if isinstance(value, Mapping):
        value = {str(name): float(weight) for name, weight in value.items()}
    else:
        value = [str(name) for name in value]
    return json.dumps(value, ensure_ascii=False) if value else ""


class Rows:
    """The rows of one type. Whatever is wrong with them is added to `problems`."""

    def __init__(
        self, n: pypsa.Network, kind: str, problems: list[str], among: pd.Index | None = None
    ) -> None:
        self.n, self.kind, self.problems = n, kind, problems
        table = n.c[TABLE].static if among is None else n.c[TABLE].static.loc[among]
        self.static = table[table["type"] == kind]
        prefix = row_name(kind, "")
        self.names = pd.Index(
            [name.removeprefix(prefix) for name in self.static.index], dtype=object
        )
        self.refuse(self.names.duplicated(), "the name is repeated")

    def __len__(self) -> int:
        return len(self.names)

    def refuse(self, bad: Any, cause: str) -> None:
        """`bad` marks rows, or (snapshot, row) cells."""
        if (marks := np.atleast_2d(np.asarray(bad, bool)).any(axis=0)).any():
            self._report(self.names[marks], cause)

    def refuse_row(self, row: int, cause: str) -> None:
        self._report([self.names[row]], cause)

    def series(self, attribute: str, default: float = np.nan) -> Array:
        """By (snapshot, row). A series may have gaps only if the default is NaN."""
        self.number(attribute, varies=True)  # for its check of the static cells
        table = attributes.dense(self.n, TABLE, attribute, self.static.index)
        if not np.isnan(default):
            self.refuse(np.isnan(table) & self._varies(attribute), f"{attribute} has a gap")
        return np.where(np.isnan(table), default, table)

    def number(self, attribute: str, default: float = np.nan, varies: bool = False) -> Array:
        values = attributes.optional(self.static, attribute, errors="coerce")
        if attribute in self.static and np.isnan(values).any():
            given = attributes.text(self.static, attribute) != ""
            self.refuse(np.isnan(values) & given, f"{attribute} is not a number")
        self.refuse(self._varies(attribute) & (not varies), f"{attribute} cannot vary over time")
        return np.where(np.isnan(values), default, values)

    def text(self, attribute: str) -> Array:
        return attributes.text(self.static, attribute)

    def choice(self, attribute: str, *choices: str) -> Array:
        """The first choice is the default."""
        words = np.array([word.strip().lower() or choices[0] for word in self.text(attribute)], str)
        self.refuse(~np.isin(words, choices), f"{attribute} must be one of {listed(choices)}")
        return words

    def lists(self, attribute: str) -> list[list[str]]:
        """A cell holds one name, or a JSON list of them."""
        found = []
        for row, cell in enumerate(self.text(attribute)):
            names = [cell] if cell else []
            if cell.lstrip().startswith("["):
                names = self._decoded(row, attribute, cell, list, '["a", "b"]')
            found.append([str(name) for name in names])
        return found

    def weights(self, attribute: str) -> list[dict[str, float]]:
        found: list[dict[str, float]] = []
        for row, cell in enumerate(self.text(attribute)):
            if not cell and self.kind == LIMIT:  # which need not weigh every quantity
                found.append({})
                continue
            weights = self._decoded(row, attribute, cell, dict, '{"a": 1, "b": -0.5}')
            if not all(isinstance(w, int | float) and np.isfinite(w) for w in weights.values()):
                self.refuse_row(row, "each of its weights must be a finite number")
                weights = {}
            found.append(weights)
        return found

    def _decoded(self, row: int, attribute: str, cell: str, shape: type, example: str) -> Any:
        try:
            if isinstance(value := json_cell(cell), shape):
                return value
        except ValueError:
            pass
        self.refuse_row(row, f"{attribute} must be JSON such as {example}")
        return shape()

    def _varies(self, attribute: str) -> Array:
        series = self.n.c[TABLE].dynamic.get(attribute)
        return self.static.index.isin([] if series is None else series.columns)

    def _report(self, names: Any, cause: str) -> None:
        what = self.kind.replace("_", " ").capitalize()
        self.problems.append(f"{what} {listed(names, 10)}: {cause.rstrip('.')}.")
