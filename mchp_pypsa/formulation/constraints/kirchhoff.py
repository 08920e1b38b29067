"""Kirchhoff's voltage law (KVL) in the cycle form of the DC power flow, and limits on angles.

    Σ ±(impedance·f[t] + phase_shift[t]) = 0                 over the branches of each cycle
    v_ang_lower ≤ reactance·f[t] + phase_shift[t] ≤ v_ang_upper

The formulation is PyPSA's. But PyPSA multiplies every flow by every cycle, which takes gigabytes on
thousands of buses, while these rows hold only the branches of each cycle.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.topology import branch_labels, cycles, passive_branches
from mchp_pypsa.formulation.pypsa_roles import ANGLE
from mchp_pypsa.formulation.roles import RowRole
from mchp_pypsa.market.arrays import Array

NAME = "Kirchhoff-Voltage-Law"
SCALE = 1e5  # PyPSA's, so that these rows are of the size that its users expect
ROWS = {
    NAME: RowRole("the voltage law", named_after="branch", is_physics=True),
    **{f"angle-{side}": replace(ANGLE, named_after="branch") for side in ("lower", "upper")},
}


@contextmanager
def voltage_law_rows(build: Build) -> Iterator[None]:
    build.roles.rows.update(ROWS)
    n = build.network
    with internals.without_voltage_law(n):
        yield
    _add_voltage_law(n.model, n)
    _add_angle_limits(n.model, n)


def _add_voltage_law(model: linopy.Model, n: pypsa.Network) -> None:
    branches = passive_branches(n)
    loops = cycles(branches)
    if not loops.nnz:
        return
    flows, shifts = (branch_labels(model, n, name) for name in ("s", "phase_shift"))
    impedance = branches.impedance.to_numpy()
    lengths = np.diff(loops.indptr)
    terms: list[Term] = []
    for k in range(lengths.max()):  # the kth branch of each cycle that is so long
        at = loops.indptr[:-1] + k * (k < lengths)
        branch = loops.indices[at]
        sign = SCALE * loops.data[at] * (k < lengths)
        terms.append((sign * impedance[branch], flows[:, branch]))
        if (shifts[0, branch] != ABSENT).any():
            terms.append((np.radians(sign), shifts[:, branch]))
    fixed = -SCALE * np.radians(_fixed_shifts(n, shifts)) @ loops.T
    Table(model, pd.RangeIndex(len(lengths))).add_rows(NAME, terms, "=", fixed)


def _add_angle_limits(model: linopy.Model, n: pypsa.Network) -> None:
    """Limits on the angle from bus0 to bus1 that differ by direction, which PyPSA's cannot."""
    for side, sense in (("lower", ">="), ("upper", "<=")):
        tables = [attributes.active(n, kind) for kind in PASSIVE]
        limit = np.concatenate([attributes.optional(each, f"v_ang_{side}") for each in tables])
        if np.isfinite(limit).any():
            branches = passive_branches(n)
            flows, shifts = (branch_labels(model, n, name) for name in ("s", "phase_shift"))
            angle: list[Term] = [(np.degrees(branches.x_pu_eff.to_numpy()), flows), (1, shifts)]
            room = limit - _fixed_shifts(n, shifts)
            Table(model, branches.index).add_rows(
                f"angle-{side}", angle, sense, room, np.isfinite(limit)
            )


def _fixed_shifts(n: pypsa.Network, variables: Array) -> Array:
    """Degrees by (snapshot, branch), where the shift is not a variable."""
    names = attributes.active(n, "Transformer").index
    angles = np.zeros(variables.shape)
    first = variables.shape[-1] - len(names)  # the transformers come after the lines
    angles[:, first:] = attributes.dense(n, "Transformer", "phase_shift", names)
    return angles * (variables == ABSENT)
