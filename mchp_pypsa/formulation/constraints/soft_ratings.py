"""Ratings that may be passed at a price. A branch has one overflow a snapshot, for all outages."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.linopy_rows import Table, add_cost
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE

VARIABLES = tuple(f"{kind}-overflow" for kind in PASSIVE)


@contextmanager
def overflow_rows(n: pypsa.Network) -> Iterator[None]:
    yield
    for kind in PASSIVE:
        names = attributes.active(n, kind).index
        cost = attributes.dense(n, kind, "overflow_cost", names)
        emergency = attributes.dense(n, kind, "s_nom_emergency", names)
        rated = np.isfinite(attributes.ratings(n, kind, names)) | np.isfinite(emergency)
        if (soft := rated & np.isfinite(cost)).any():
            hourly = np.where(soft, cost, 0.0) * n.snapshot_weightings.objective.to_numpy()[:, None]
            term = Table(n.model, names).add_variables(f"{kind}-overflow", soft, hourly)[1]
            add_cost(n.model, [term])
            _loosen(n, kind)


def _loosen(n: pypsa.Network, kind: str) -> None:
    """Let the overflow add to the rating in PyPSA's rows. Those after outages are our own."""
    for rows in ("fix-s-upper", "fix-s-lower", "loss_upper"):
        if (name := f"{kind}-{rows}") not in n.model.constraints:
            continue
        names: pd.Index = n.model.constraints[name].indexes["name"]
        table, rating = Table(n.model, names), attributes.ratings(n, kind, names)
        factor = np.where(np.isfinite(rating), 1.0 if rows == "fix-s-lower" else -1.0, 0.0)
        if rows == "loss_upper":  # The loss goes on along its tangent at the rating.
            resistance = n.c[kind].static.r_pu_eff[names].to_numpy()
            factor *= 2 * resistance * np.nan_to_num(rating, posinf=0.0)
        table.add_term(name, (factor, table.labels(f"{kind}-overflow")))
