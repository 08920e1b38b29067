"""What keeps participants from their own best schedules, as one list."""

import xarray as xr

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.plugin.prices import DualPrices
from mchp_pypsa.settlement.variables import dataset, text


def held_back_list(market: Market, outcomes: dict[str, DualPrices], snapshots: Array) -> xr.Dataset:
    rules = [rule for rule, outcome in outcomes.items() for _ in outcome.held_back]
    causes = [cause for outcome in outcomes.values() for cause in outcome.held_back]
    if not causes:
        return xr.Dataset()
    labels = {
        "held_back_rule": text(rules),
        "held_back_participant": text(market.name(cause.block) for cause in causes),
        "held_back_snapshot": snapshots[[cause.snapshot for cause in causes]],
        "held_back_by": text(cause.by for cause in causes),
        "held_back_outage": text(cause.outage for cause in causes),
    }
    values = {
        "held_back_mw": [cause.mw * market.scale.power + 0.0 for cause in causes],
        "held_back_own_mw": [cause.own_mw * market.scale.power + 0.0 for cause in causes],
    }
    return dataset(values).assign_coords({name: ("held_back", at) for name, at in labels.items()})
