"""Spinning reserve: headroom that a generator could deliver within the snapshot."""

from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation import attributes
from mchp_pypsa.formulation.rows import Table, Term, earlier

REQUIREMENT = "reserve-requirement"


@contextmanager
def reserve_rows(n: pypsa.Network) -> Iterator[None]:
    yield
    _add_reserves(n.model, n)


def _add_reserves(model: linopy.Model, n: pypsa.Network) -> None:
    """Add the requirement and the offers. Committable units' limits are in `commitment`."""
    required, static = attributes.reserve_requirement(n), attributes.active(n, "Generator")
    offering = static[attributes.flag(static, "spinning_reserve")]
    if not required.any():
        return
    Table(model, offering.index).add_variables("Generator-reserve")
    held = model.variables["Generator-reserve"].sum("name")
    model.add_constraints(held >= pd.Series(required, held.indexes["snapshot"]), name=REQUIREMENT)

    always_on = offering[~offering.committable]
    table = Table(model, always_on.index)
    p = table.labels("Generator-p")
    committed: list[Term] = [(1, p), (1, table.labels("Generator-reserve"))]
    most = attributes.output_range(n, always_on.index)[1]
    table.add_rows("Generator-reserve-ceiling", committed, "<=", most, np.isfinite(most))
    reach = attributes.dense(n, "Generator", "ramp_limit_up", always_on.index)
    reach *= always_on.p_nom.to_numpy()
    reach[0] += always_on.p_init.to_numpy()
    rises = [*committed, (-1, earlier(p))]
    table.add_rows("Generator-reserve-ramp", rises, "<=", reach, np.isfinite(reach))
