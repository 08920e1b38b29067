"""Spinning reserve: headroom that a generator could deliver within the snapshot."""

from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.linopy_rows import Table, Term, add_cost, earlier
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.market.market import RESERVE_SHORTFALL

REQUIREMENT = "reserve-requirement"
SHORTFALL = RESERVE_SHORTFALL.removeprefix("Variable:")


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
    _allow_shortfall(model, n)
    parts = [name for name in ("Generator-reserve", SHORTFALL) if name in model.variables]
    held = linopy.merge([model.variables[name].sum("name") for name in parts])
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


def _allow_shortfall(model: linopy.Model, n: pypsa.Network) -> None:
    loads, most = attributes.active(n, "Load").index, attributes.reserve_shortfall_allowed(n)
    cost = np.where(most > 0, attributes.dense(n, "Load", "reserve_shortfall_cost", loads), 0.0)
    table, hours = Table(model, loads), n.snapshot_weightings.objective.to_numpy()[:, None]
    short, term = table.add_variables(SHORTFALL, most > 0, cost * hours)
    table.add_rows(f"{SHORTFALL}-upper", [(1, short)], "<=", most, most > 0)
    add_cost(model, [term])
