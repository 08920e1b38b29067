"""Assembling the result Dataset."""

import json
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.case import Case
from mchp_pypsa.market.market import Labels
from mchp_pypsa.settlement.uplift import dispatch_values
from mchp_pypsa.settlement.variables import FORMAT_VERSION, dataset

PACKAGES = ("mchp-pypsa", "pypsa", "linopy", "highspy", "numba", "xarray")


def assemble(
    n: pypsa.Network,
    case: Case,
    by_rule: dict[str, dict[str, Any]],
    options: dict[str, Any],
    notices: list[str],
) -> xr.Dataset:
    """`n` is the working copy of the network."""
    rules = pd.Index(list(by_rule), dtype=object, name="rule")
    settled = xr.concat([dataset(values) for values in by_rule.values()], rules)
    result = settled.merge(dataset(dispatch_values(case)))
    result = result.assign_coords(_coordinates(n, case.market.labels))
    if "constraint" in result.dims:
        result = result.assign_coords(constraint=text(case.market.labels.constraints))
    result = result.assign_coords(rule=text(rules))
    result.attrs = {
        "format_version": FORMAT_VERSION,
        "network": str(n.name),
        "options": json.dumps(options, default=_plain),
        "versions": json.dumps({package: version(package) for package in PACKAGES}),
        "notices": "\n".join(notices),
    }
    return result


def text(labels: Any) -> Any:
    return np.array(list(labels), dtype=str)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _coordinates(n: pypsa.Network, labels: Labels) -> dict[str, Any]:
    def attribute(components: pd.Index, *names: str) -> Any:
        """The first of the attributes that each component has."""
        found = pd.Series("", components, dtype=object)
        for component in n.components:
            for name in [name for name in names if name in component.static][:1]:
                found.update(component.static[name].add_prefix(f"{component.name}:"))
        return text(found)

    buses, snapshots = n.c["Bus"].static, labels.snapshots
    return {
        "snapshot": snapshots.to_numpy() if snapshots.dtype.kind in "iufM" else text(snapshots),
        "bus": text(labels.buses),
        "participant": text(labels.participants),
        "branch": text(labels.branches),
        "carrier": ("participant", text(labels.carriers)),
        "participant_bus": ("participant", attribute(labels.participants, "bus", "bus0")),
        "bus0": ("branch", attribute(labels.branches, "bus0")),
        "bus1": ("branch", attribute(labels.branches, "bus1")),
        "x": ("bus", buses.x.to_numpy(float)),
        "y": ("bus", buses.y.to_numpy(float)),
    }
