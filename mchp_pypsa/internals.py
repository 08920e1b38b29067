"""All that reaches into PyPSA's or linopy's internals, which a release of either may change.

Each function says what it assumes, and tests/project/test_internals.py checks that assumption by
itself. So after an upgrade, those tests name what has to be mended here, and nothing elsewhere.
"""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from linopy import constants
from pypsa.descriptors import nominal_attrs
from pypsa.network import graph, io
from pypsa.optimization.common import get_bus_counts

NOMINAL_ATTRIBUTES: dict[str, str] = nominal_attrs  # by kind of component: `p_nom` and the like
SUBSETS = ("extendables", "fixed", "modulars", "committables", "maintainables", "active_assets")
bus_counts = get_bus_counts  # by bus: how many components name it
cycle_basis = graph.bfs_refined_cycle_basis  # short cycles of a connected graph, as lists of nodes
excel_sheet_name = io._get_safe_excel_sheet_name  # a table's name, from its shortened sheet's
Hdf5Importer = io._ImporterHDF5
NetcdfImporter = io._ImporterNetCDF
# How the names of the variables that linopy adds for a piecewise curve end.
PIECE_BINARIES = (constants.PWL_ORDER_BINARY_SUFFIX, constants.PWL_SEGMENT_BINARY_SUFFIX)
PIECE_WEIGHTS = (constants.PWL_DELTA_SUFFIX, constants.PWL_LAMBDA_SUFFIX)

# Networks


def network_copy(n: pypsa.Network) -> pypsa.Network:
    """A copy without the linopy model, which is in `_model` and cannot be copied once solved."""
    # pandas copies on write, so the tables themselves need not be copied.
    tables = [
        table
        for each in n.components.values()
        for table in (each.static, *each.dynamic.values(), *each.piecewise.values())
    ]
    ready: dict[int, Any] = {id(table): table.copy(deep=False) for table in tables}
    ready |= {id(each.ctype): each.ctype for each in n.components.values()}
    return copy.deepcopy(n, ready | {id(n._model): None})


def with_model(n: pypsa.Network, model: linopy.Model) -> pypsa.Network:
    """A view of the same components, whose `model` is another."""
    view = copy.copy(n)
    view._model = model
    return view


def mark_solved(n: pypsa.Network, objective: float) -> None:
    """PyPSA takes a network for solved if it has an objective value."""
    n._objective = objective
    n._objective_constant = 0.0
    n._linearized_uc = 0


def mark_unsolved(n: pypsa.Network) -> None:
    n._objective = None


def drop_investment_periods(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Give a network of one period plain snapshots. Its time series are the caller's to reindex."""
    n._snapshots_data = n.snapshot_weightings.set_axis(snapshots)
    n._investment_periods_data = n.investment_period_weightings.iloc[:0]
    n._multi_invest = 0


def add_components(n: pypsa.Network, kind: str, table: pd.DataFrame) -> None:
    """As `n.add`, which would also take seconds to check what the caller has checked."""
    n._import_components_from_df(table, kind)


def import_with(n: pypsa.Network, importer: Any, name: str) -> None:
    """Fill the network from any object that has the `get_` methods of PyPSA's own importers."""
    n._import_from_importer(importer, basename=name)


def as_hdf5(n: pypsa.Network, path: Path) -> bytes:
    """What `export_to_hdf5` would write. PyTables itself says nothing when a disk is full."""
    in_memory = {"driver": "H5FD_CORE", "driver_core_backing_store": 0}
    with io._ExporterHDF5(path, complevel=4, **in_memory) as exporter:
        n._export_to_exporter(exporter)
        return bytes(exporter.ds._handle.get_file_image())


# Keeping PyPSA from writing rows that we write ourselves


@contextmanager
def without_output_rows(n: pypsa.Network, names: pd.Index) -> Iterator[None]:
    """Within, a model gets these committable generators' outputs and marginal costs, and no row.

    PyPSA writes statuses for the generators' `committables`, and output limits for their `fixed`
    ones. Both are properties of the class, so the class is swapped for the while.
    """
    generators = n.c["Generator"]
    with _overriding(
        generators, committables=pd.Index([]), fixed=generators.fixed.difference(names)
    ):
        yield


@contextmanager
def without_fixed_limits(n: pypsa.Network, kind: str) -> Iterator[pd.Index]:
    """Within, a model gets no limits for the `fixed` components, none of which may be modular.

    Gives the names of those that would have had them.
    """
    component = n.c[kind]
    names = component.fixed.difference(component.committables).intersection(component.active_assets)
    with _overriding(component, fixed=pd.Index([])):
        yield names


@contextmanager
def balancing_only(n: pypsa.Network, buses: pd.Index) -> Iterator[None]:
    """Within, only these buses get a nodal balance: PyPSA writes one for each of the `names`."""
    with _overriding(n.c["Bus"], names=buses):
        yield


@contextmanager
def remembering_subsets(n: pypsa.Network) -> Iterator[None]:
    """Within, the `SUBSETS` are found once. PyPSA copies a table each time that it asks for one."""
    with ExitStack() as stack:
        for component in n.components.values():
            # One that is already overridden is a plain index, and has no `fget`.
            finders = {name: getattr(type(component), name) for name in SUBSETS}
            once = {k: cached_property(v.fget) for k, v in finders.items() if hasattr(v, "fget")}
            stack.enter_context(_overriding(component, **once))
            for name in once:
                stack.callback(vars(component).pop, name, None)
        yield


@contextmanager
def _overriding(component: Any, **properties: object) -> Iterator[None]:
    usual = type(component)
    object.__setattr__(component, "__class__", type(usual.__name__, (usual,), properties))
    try:
        yield
    finally:
        object.__setattr__(component, "__class__", usual)


@contextmanager
def without_voltage_law(n: pypsa.Network) -> Iterator[None]:
    """Within, a model gets no voltage law: PyPSA asks `cycle_matrix` for the cycles."""
    vars(n)["cycle_matrix"] = lambda **_: pd.DataFrame()
    try:
        yield
    finally:
        del vars(n)["cycle_matrix"]


# linopy models


def variable_label_count(model: linopy.Model) -> int:
    """Every variable's label is below this, also after variables have been masked or removed."""
    return int(model._xCounter)


def row_label_count(model: linopy.Model) -> int:
    """The same for constraints."""
    return int(model._cCounter)


def add_aligned_rows(
    model: linopy.Model, name: str, data: dict[str, Any], coords: xr.Coordinates, mask: np.ndarray
) -> None:
    """As `add_constraints`, which would first align the arrays several times over.

    `data` holds `coeffs`, `vars`, `sign` and `rhs`, each with its dimensions.
    """
    dims = data["rhs"][0]
    first = model._cCounter
    labels = np.where(mask, first + np.arange(mask.size).reshape(mask.shape), -1)
    data = data | {"scaling": (dims, np.ones(mask.shape)), "labels": (dims, labels)}
    rows = xr.Dataset(data, coords, {"label_range": (first, first + mask.size)})
    model._cCounter += mask.size
    model.constraints.add(linopy.Constraint(rows, model, name, skip_broadcast=True))


def as_subclass(model: linopy.Model, subclass: type) -> linopy.Model:
    """The same model with other methods, since `copy` always makes a plain one.

    `Model` has slots, so the subclass must declare that it adds none.
    """
    model.__class__ = subclass
    return model
