"""Configurations that exclude each other, such as pumping and generating.

Σ u[t] ≤ 1,  over the committable components of each `exclusive_group`
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term, members_by_rank
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.roles import RowRole

EXCLUSIVE = RowRole("the exclusive group")


@contextmanager
def exclusive_group_rows(build: Build) -> Iterator[None]:
    build.roles.rows["Group-exclusive"] = EXCLUSIVE
    yield
    n = build.network
    groups, statuses = [], []
    for kind in ("Generator", *attributes.CONTROLLABLE):
        static = attributes.active(n, kind)
        groups.append(np.where(static.committable, attributes.text(static, "exclusive_group"), ""))
        statuses.append(Table(n.model, static.index).labels(f"{kind}-status"))
    names, members = members_by_rank(np.concatenate(groups))
    labels = np.hstack([*statuses, np.full((len(n.snapshots), 1), ABSENT)])
    on: list[Term] = [(1, labels[:, at]) for at in members]
    Table(n.model, names).add_rows("Group-exclusive", on, "<=", 1)
