"""The nodal network's own limits on flows, in terms of what a zonal market trades."""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import listed
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.weighted_sums import WeightedSums, weighted_sums
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.zones.flow_based import Domain
from mchp_pypsa.zones.transfer_capacities import Borders


def restate_limits(
    n: pypsa.Network, cables: pd.Index, coupling: Borders | Domain | None, draft: Draft
) -> None:
    """Move to the draft those that name a line, a transformer or one of the `cables` that go.

    One that the coupling cannot express is left out.
    """
    gone = attributes.labelled("Link", cables)
    for kind in PASSIVE:
        gone = gone.append(attributes.labelled(kind, n.c[kind].static.index))
    for kind, sums in weighted_sums(n, []).items():
        sums = sums.part(sums.rows.isin(sums.terms.row[sums.terms.label.isin(gone)]))
        on_cables = sums.weighing(attributes.labelled("Link", cables))
        lost = [
            name
            for k, name in enumerate(sums.names)
            if on_cables[k] or not _restate(sums.part(np.array([k])), kind, gone, coupling, draft)
        ]
        if lost:
            draft.notices.append(
                f"The limits {listed(lost)} are on the nodal grid, and are left out."
            )
        n.remove(terms.TABLE, sums.rows)


def _restate(
    limit: WeightedSums, kind: str, gone: pd.Index, coupling: Borders | Domain | None, draft: Draft
) -> bool:
    rest = limit.terms[~limit.terms.label.isin(gone) & (limit.terms.weight != 0)]
    weights = {
        quantity: each.groupby("label", sort=False).weight.sum().to_dict()
        for quantity, each in rest.groupby("quantity")
    }
    lower, upper = limit.lower[:, 0], limit.upper[:, 0]
    if coupling and limit.weighing(gone).any():
        on_lines = limit.weights(coupling.branches).toarray()[0]
        if not (zonal := coupling.restated(on_lines, lower, upper, kind == terms.INTERFACE)):
            return False
        links, lower, upper = zonal
        weights[terms.MW] = links | weights.get(terms.MW, {})
    if not any(weights.values()):
        return False
    draft.add_sum_limit(
        kind,
        limit.names[0],
        weights.pop(terms.MW, {}),
        limit.groups[0],
        **{"lower": lower, "upper": upper, "penalty": limit.penalty[:, 0]},
        **{quantity: terms.as_cell(each) for quantity, each in weights.items()},
    )
    return True
