"""A digest of the inputs that bear on a network's market, whatever file they came from."""

import hashlib

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, PASSIVE, TRADERS
from mchp_pypsa.formulation.network.horizon import without_period

COMPONENTS = ("Bus", "Carrier", "Load", "GlobalConstraint", *TRADERS, *PASSIVE, *CONTROLLABLE)
WORDS = ("type", "sense", "carrier_attribute")
DERIVED = ("x", "r", "g", "b", "s_nom", "tap_ratio", "tap_side", "phase_shift")  # from a type


def fingerprint(n: pypsa.Network) -> str:
    """Attributes at their defaults are left out, so that new ones do not change it."""
    n = without_period(n)[0]
    digest = hashlib.sha256()

    def add(label: str, values: np.ndarray) -> None:
        if values.dtype.kind == "f":  # to single precision: spreadsheets drop the last digits
            values = np.nan_to_num(values, nan=-1e30, posinf=1e31, neginf=-1e31) + 0.0
            digest.update(label.encode() + values.astype("<f4").tobytes())
        else:
            digest.update("\0".join([label, *map(str, values.ravel())]).encode())

    add("snapshots", n.snapshots.astype(str).to_numpy(object))
    add("weightings", n.snapshot_weightings[["objective", "stores", "generators"]].to_numpy(float))
    for name in COMPONENTS:
        component = n.c[name]
        static = component.static.sort_index()
        defaults = component.defaults
        inputs = defaults[(defaults.status != "Output") & defaults.typ.isin((float, int, bool))]
        usual = inputs.default.to_dict()
        if name != "Carrier":
            add(name, static.index.to_numpy(object))
        varying = [attribute for attribute, series in component.dynamic.items() if series.size]
        for attribute in sorted(map(str, {*static.columns, *varying})) if len(static) else ():
            linked = attribute.rstrip("0123456789") == "bus" or attribute in WORDS
            if linked or (attribute == "carrier" and name in ("Bus", *TRADERS)):
                words = static.get(attribute, pd.Series()).fillna("")
                if (words != "").any():
                    add(f"{name} {attribute}", words.to_numpy(object))
            elif attribute in (attributes.FAST_START, attributes.OWNER):
                continue  # They change no market by themselves.
            elif attribute in attributes.TEXTS:
                words = attributes.text(static, attribute)
                if attributes.is_ours(name, attribute) and (words != "").any():
                    add(f"{name} {attribute}", words)
            elif attributes.is_ours(name, attribute) or attribute in usual:
                table = attributes.dense(n, name, attribute, static.index)
                default = float(usual.get(attribute, np.nan))
                if attribute in attributes.FLAGS:
                    default = float(attributes.unset_flag(attribute))
                table = np.where(np.isnan(table), default, table)
                differs = ((table != default) & ~(np.isnan(table) & np.isnan(default))).any(axis=0)
                if name in PASSIVE and attribute in DERIVED[: 4 if name == "Line" else None]:
                    differs &= (static.type == "").to_numpy()
                if differs.any() and (name != "Bus" or attribute == "v_nom"):
                    add(f"{name} {attribute} {list(static.index[differs])}", table[:, differs])
        for attribute, curves in sorted(component.piecewise.items()):
            if not curves.empty:
                curves = curves.dropna(how="all", axis=1).dropna(how="all").sort_index(axis=1)
            if not curves.empty:
                add(f"{name} {attribute} {curves.columns.tolist()}", curves.to_numpy(float))
    for kind in terms.ATTRIBUTES:
        rows = n.c[terms.TABLE].static.sort_index()
        rows = rows[rows["type"] == kind]
        given = {*rows.columns, *n.c[terms.TABLE].dynamic} if len(rows) else ()
        for attribute in sorted(each for each in map(str, given) if terms.is_attribute(kind, each)):
            if attribute in terms.TEXTS and (words := attributes.text(rows, attribute)).any():
                add(f"{kind} {attribute}", words)
                if attribute == "zones":
                    add("zones", attributes.text(n.c["Bus"].static.sort_index(), terms.ZONE))
            elif attribute not in terms.TEXTS:
                table = attributes.dense(n, terms.TABLE, attribute, rows.index)
                if not np.isnan(table).all():
                    add(f"{kind} {attribute}", table)
    return digest.hexdigest()
