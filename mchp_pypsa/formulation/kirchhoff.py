"""Kirchhoff's voltage law, with PyPSA's cycles and rows.

PyPSA multiplies every flow by every cycle, which takes gigabytes on thousands of buses. These
rows hold only the branches of each cycle.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation import attributes
from mchp_pypsa.formulation.rows import ABSENT, Table, Term

NAME = "Kirchhoff-Voltage-Law"
SCALE = 1e5  # PyPSA's, so that a user's changes to these rows mean the same


@contextmanager
def withheld_from_pypsa(n: pypsa.Network) -> Iterator[None]:
    vars(n)["cycle_matrix"] = lambda **_: pd.DataFrame()
    try:
        yield
    finally:
        del vars(n)["cycle_matrix"]


def add_voltage_law(model: linopy.Model, n: pypsa.Network) -> None:
    """Around each cycle, flows times reactances and phase shifts add up to nothing."""
    if all(attributes.active(n, kind).empty for kind in ("Line", "Transformer")):
        return
    cycles = n.cycle_matrix(apply_weights=True)
    if cycles.empty:
        return
    kinds, names = (cycles.index.get_level_values(level) for level in (0, 1))
    flows, shifts = np.full((2, len(n.snapshots), len(cycles)), ABSENT)
    angles, weights = np.zeros(flows.shape), cycles.to_numpy()
    turns = np.zeros(weights.shape)
    for kind in kinds.unique():
        table = Table(model, names[kinds == kind])
        flows[:, kinds == kind] = table.labels(f"{kind}-s")
        if kind == "Transformer":
            shifts[:, kinds == kind] = table.labels("Transformer-phase_shift")
            angles[:, kinds == kind] = attributes.dense(
                n, kind, "phase_shift", names[kinds == kind]
            )
    if (shifts != ABSENT).any() or angles.any():
        turns = np.radians(n.cycle_matrix(apply_weights=False).loc[cycles.index].to_numpy())

    terms: list[Term] = []
    for factors, labels in ((weights, flows), (turns * (shifts[0] != ABSENT)[:, None], shifts)):
        longest = int((factors != 0).sum(axis=0).max())
        for branch in np.argsort(factors == 0, axis=0, kind="stable")[:longest]:
            terms.append((SCALE * factors[branch, np.arange(len(branch))], labels[:, branch]))
    fixed = -SCALE * (angles * (shifts == ABSENT)) @ turns
    Table(model, cycles.columns).add_rows(NAME, terms, "=", fixed)
