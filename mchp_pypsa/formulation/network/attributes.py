"""Reading a network's attributes, including those that PyPSA itself does not know."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables import cells

STORAGE = ("StorageUnit", "Store")
TRADERS = ("Generator", *STORAGE)
CONTROLLABLE = ("Link", "Process")
UNITS = ("Generator", *CONTROLLABLE)  # what may be committable
PASSIVE = ("Line", "Transformer")
OWNED = (*TRADERS, *CONTROLLABLE, "Load")  # what a participant may have several of

STOP_ROOM = "ramp_limit_shut_down_reserve"
REQUIREMENT = "reserve_requirement"
OUTAGE_OVERFLOW = "outage_overflow_cost"
MOVE_COST, SCHEDULED, FAST_START = "move_cost", "p_scheduled", "fast_start"
OWNER = "owner"  # It groups the ledger, and changes no market.
OURS = {
    "Generator": (
        "must_run",
        "spinning_reserve",
        "ramp_floors",
        "fixed_cost",
        STOP_ROOM,
        "reserve_init",
        *("status_set", FAST_START, MOVE_COST, SCHEDULED),
        *("participant", "exclusive_group", OWNER),
        *("order", "order_name", "min_ratio", "acceptance_cost", "parent"),
    ),
    "Load": (REQUIREMENT, "reserve_shortfall_cost", "value_of_lost_load", "participant", OWNER),
    **dict.fromkeys(STORAGE, ("participant", OWNER, MOVE_COST, SCHEDULED)),
    **dict.fromkeys(
        CONTROLLABLE,
        ("participant", "exclusive_group", OWNER, "status_set", FAST_START, MOVE_COST, SCHEDULED),
    ),
    **dict.fromkeys(
        PASSIVE,
        (
            *("contingency", "s_nom_emergency", "overflow_cost", OUTAGE_OVERFLOW),
            *("v_ang_lower", "v_ang_upper"),
        ),
    ),
}
RAMPS = tuple(f"ramp_limit_{way}" for way in ("up", "down", "start_up", "shut_down"))
# By kind of component: the attributes that leave it no choice of output.
SET_POINTS = {
    **dict.fromkeys(UNITS, ("p_set",)),
    "StorageUnit": ("p_set", "p_dispatch_set", "p_store_set", "state_of_charge_set"),
    "Store": ("p_set", "e_set"),
}
PENALTIES = ("overflow_cost", OUTAGE_OVERFLOW, "reserve_shortfall_cost", "value_of_lost_load")
FLAGS = ("must_run", "spinning_reserve", "ramp_floors", "contingency", FAST_START)
TIES = ("participant", "exclusive_group", "order", "order_name", "parent")
TEXTS = (*TIES, OWNER)
START_TIER = re.compile(r"start_up_(cost|lag)_([2-9]|[1-9]\d+)")
COST_STEP = re.compile(r"cost_step(_mw)?_([1-9]\d*)")


def is_ours(component: str, attribute: str) -> bool:
    numbered = START_TIER.fullmatch(attribute) or COST_STEP.fullmatch(attribute)
    return bool(numbered and component == "Generator") or attribute in OURS.get(component, ())


def active(n: pypsa.Network, component: str) -> pd.DataFrame:
    static = n.c[component].static
    on = static["active"].to_numpy() if "active" in static else np.True_
    return static.copy(deep=False) if on.all() else static[on]


def labelled(kind: str, names: pd.Index) -> pd.Index:
    """Such as `Generator:gas`."""
    return pd.Index([f"{kind}:{name}" for name in names], dtype=object)


class Components:
    """The components of some kinds, found by label, or by name where that is unique."""

    def __init__(self, n: pypsa.Network, kinds: Sequence[str], last: Sequence[str] = ()) -> None:
        """One of the `last` kinds goes by its name only where no other does."""
        self._active: dict[str, bool] = {}  # by label
        self._by_name: dict[str, list[str]] = {}
        self._what = " or ".join((*kinds, *last))
        for kind in (*kinds, *last):
            static = n.c[kind].static
            for name, is_active in zip(static.index, static["active"]):
                self._active[f"{kind}:{name}"] = bool(is_active)
                if kind not in last or name not in self._by_name:
                    self._by_name.setdefault(name, []).append(f"{kind}:{name}")

    def find(self, name: str) -> str | None:
        labels = [name] if name in self._active else self._by_name.get(name, [])
        return labels[0] if len(labels) == 1 else None

    def label(self, name: str) -> str:
        """As `find`, but raises InputError."""
        if (label := self.find(name)) is not None:
            return label
        if name in self._by_name:
            raise InputError(f"'{name}' could be {' or '.join(self._by_name[name])}.")
        raise unknown(self._what, name, self._active if ":" in name else self._by_name)

    def is_active(self, label: str) -> bool:
        return self._active[label]


def dense(n: pypsa.Network, component: str, attribute: str, names: pd.Index) -> Array:
    """A (snapshot, name) table of an attribute that may vary over time. NaN where unset."""
    static = n.c[component].static
    table = np.empty((len(n.snapshots), len(names)))
    table[:] = optional(static, attribute, errors="coerce")[static.index.get_indexer(names)]
    series = n.c[component].dynamic.get(attribute)
    if series is not None and not series.empty:
        varies = names.isin(series.columns)
        table[:, varies] = series.reindex(index=n.snapshots, columns=names[varies]).to_numpy(float)
    return table


def set_series(n: pypsa.Network, component: str, attribute: str, table: pd.DataFrame) -> None:
    """Give the table's components these series, and leave the others theirs."""
    series = n.c[component].dynamic
    others = series.get(attribute, pd.DataFrame(index=n.snapshots))
    tables = [others.drop(columns=table.columns, errors="ignore"), table.set_axis(n.snapshots)]
    # The copy is one block of memory, without which pandas warns after a hundred such calls.
    series[attribute] = pd.concat(tables, axis=1).rename_axis(columns="name").copy()


def optional(static: pd.DataFrame, attribute: str, errors: str = "raise") -> Array:
    """A numeric column that may be absent. Files bring flags back as text."""
    if attribute not in static:
        return np.full(len(static), np.nan)
    column = static[attribute]
    if not pd.api.types.is_numeric_dtype(column):
        column = column.map(_flag_as_number)
    return pd.to_numeric(column, errors=errors).to_numpy(float, na_value=np.nan)


def text(static: pd.DataFrame, attribute: str) -> Array:
    """A column of names that may be absent. Files bring a name such as 7 back as a number."""
    if attribute not in static:
        return np.full(len(static), "", object)
    column = static[attribute].astype(object)
    words = {each: cells.text(each) for each in column.dropna().unique()}
    return np.array([words.get(each, "") for each in column], object)


def _flag_as_number(cell: object) -> object:
    try:
        return cells.flag(str(cell).strip())
    except ValueError:
        return cell


def flag(static: pd.DataFrame, attribute: str) -> Array:
    return np.nan_to_num(optional(static, attribute), nan=unset_flag(attribute)) > 0


def unset_flag(attribute: str) -> bool:
    return attribute == "ramp_floors"


def start_tiers(static: pd.DataFrame) -> tuple[Array, Array]:
    """(name, tier) tables of the times off from which a start costs more, and those costs."""
    found = [START_TIER.fullmatch(str(column)) for column in static.columns]
    tiers = range(2, max((int(match[2]) for match in found if match), default=1) + 1)
    lags, costs = (
        np.array([optional(static, f"start_up_{kind}_{tier}") for tier in tiers])
        .reshape(len(tiers), len(static))
        .T
        for kind in ("lag", "cost")
    )
    return lags, costs


def cost_steps(n: pypsa.Network, names: pd.Index) -> tuple[Array, Array]:
    """The generators' `cost_step_mw_N` by (step, name), and `cost_step_N` also by snapshot."""
    generators = n.c["Generator"]
    found = (COST_STEP.fullmatch(str(each)) for each in (*generators.static, *generators.dynamic))
    steps = sorted({int(match[2]) for match in found if match})
    mw = [dense(n, "Generator", f"cost_step_mw_{step}", names)[0] for step in steps]
    rises = [dense(n, "Generator", f"cost_step_{step}", names) for step in steps]
    return (
        np.reshape(mw, (len(steps), len(names))),
        np.reshape(rises, (len(steps), len(n.snapshots), len(names))),
    )


def reserve_requirement(n: pypsa.Network) -> Array:
    return np.nansum(dense(n, "Load", REQUIREMENT, active(n, "Load").index), axis=1)


def reserve_shortfall_allowed(n: pypsa.Network) -> Array:
    """MW by (snapshot, load): the requirements that may be missed at a price."""
    loads = active(n, "Load").index
    priced = np.isfinite(dense(n, "Load", "reserve_shortfall_cost", loads))
    return np.nan_to_num(dense(n, "Load", REQUIREMENT, loads)) * priced


def single_units(n: pypsa.Network) -> pd.Index:
    """The committable generators that are one machine each, with no maintenance to place."""
    static = active(n, "Generator")
    single = static.committable & ~static.maintainable & (static.p_nom_mod == 0)
    if static.p_nom_extendable.any():  # PyPSA lets an extendable unit consume while it is off
        consumes = (dense(n, "Generator", "p_min_pu", static.index) < 0).any(axis=0)
        single &= ~(static.p_nom_extendable & consumes)
    return static.index[single]


def has_third_port(links: pd.DataFrame) -> Array:
    return (links.filter(regex=r"^bus([2-9]|\d\d)$").fillna("") != "").any(axis=1).to_numpy()


def ratings(n: pypsa.Network, kind: str, names: pd.Index) -> Array:
    """MW by (snapshot, line or transformer)."""
    share = dense(n, kind, "s_max_pu", names)
    return share * np.where(share == 0, 0, n.c[kind].static.s_nom[names])


def output_range(n: pypsa.Network, names: pd.Index, kind: str = "Generator") -> tuple[Array, Array]:
    capacity = n.c[kind].static.p_nom[names].to_numpy()
    p_min, p_max = (dense(n, kind, name, names) for name in ("p_min_pu", "p_max_pu"))
    # A share of zero stays zero where the capacity is infinite.
    return p_min * np.where(p_min == 0, 0, capacity), p_max * np.where(p_max == 0, 0, capacity)


def ramp_limit(n: pypsa.Network, names: pd.Index, side: int, kind: str = "Generator") -> Array:
    """MW by (snapshot, name), up (1) or down (-1). Infinite where there is no limit."""
    share = dense(n, kind, "ramp_limit_up" if side > 0 else "ramp_limit_down", names)
    capacity = n.c[kind].static.p_nom[names].to_numpy()
    return np.fmin(share * np.where(share == 0, 0, capacity), np.inf)


def always_on_ramp(n: pypsa.Network, names: pd.Index, side: int) -> Array:
    """The same, where the first snapshot's has the output before it added, and so may be NaN."""
    limit = ramp_limit(n, names, side)
    limit[0] += side * n.c["Generator"].static.p_init[names].to_numpy()
    return limit
