"""PyPSA's CSV folders and Excel workbooks, read through our own tolerant tables."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.checks import usage
from mchp_pypsa.errors import InputError, if_meant, listed
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.readers import gaps
from mchp_pypsa.readers.draft import note
from mchp_pypsa.readers.pypsa_version import version_notices
from mchp_pypsa.tables import files, records, sheets
from mchp_pypsa.tables.cells import MISSING, Spelling, key
from mchp_pypsa.tables.sheets import Opener, Sheet
from mchp_pypsa.tables.times import LOCAL, Times

WEIGHTINGS = ("objective", "stores", "generators", "weightings")
NUMBERED = (attributes.START_TIER, attributes.COST_STEP, terms.LATER_STEP)
# A name that would pass for a number or a gap, in a column that may come to name the zones.
CODE = re.compile(r"0\d+|NA")
SETTINGS = ("_objective", "objective", "_multi_invest", "_linearized_uc", "_objective_constant")


def is_folder(path: Path) -> bool:
    return path.is_dir() and "buses" in csv_files(path)


def read_folder(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    ignore: Sequence[str] = (),
) -> pypsa.Network:
    """PyPSA CSV folder."""
    spelling = Spelling(encoding, decimal, day_first)
    tables: dict[str, Opener] = {
        name: partial(sheets.from_text, file, spelling=spelling)
        for name, file in csv_files(path).items()
    }
    extras: dict[str, Any] = {
        name: records.load_json(file, encoding) if (file := path / f"{name}.json").is_file() else {}
        for name in ("meta", "crs")
    }
    return _Importer(path, tables, extras, ignore).network()


def read_workbook(path: Path, tables: dict[str, Opener], ignore: Sequence[str]) -> pypsa.Network:
    tables = {internals.excel_sheet_name(name.strip().lower()): tables[name] for name in tables}
    extras: dict[str, Any] = {"meta": {}, "crs": {}}
    for name in extras:
        if name in tables and len((sheet := tables.pop(name)(("key", "value", "0"))).header) == 2:
            extras[name] = dict(zip(sheet.texts(0), map(_decoded, sheet.texts(1))))
    return _Importer(path, tables, extras, ignore).network()


def _decoded(text: str) -> Any:
    try:
        return records.json_cell(text)
    except ValueError:
        return text


def csv_files(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for file in sorted(folder.iterdir()):
        if files.kind_of(file) == ".csv" and not file.name.startswith((".", "~")):
            name = file.name.lower().removesuffix(".gz").removesuffix(".csv")
            if found.setdefault(name, file) != file:
                raise InputError(f"{folder}: {found[name].name} and {file.name} are one table.")
    return found


class _Importer:
    """Hands tables to PyPSA as its own importers do."""

    def __init__(
        self, path: Path, tables: dict[str, Opener], extras: dict[str, Any], ignore: Sequence[str]
    ) -> None:
        self._path = path
        self._extras = extras
        self._given = set(tables)
        self._ignored = self._given.intersection(name.lower() for name in ignore)
        self._n = pypsa.Network(name=path.stem)
        self._ignore = ignore
        self._notices: list[str] = []
        self._offsets: dict[str, str] = {}  # of the snapshots, from UTC
        self._gaps: gaps.Gaps = {}
        self._lists = {self._n.c[name].list_name: name for name in self._n.all_components}
        self._tables = {name: tables[name] for name in tables if name not in self._ignored}

    def network(self) -> pypsa.Network:
        internals.import_with(self._n, self, self._path.name)
        if self._offsets:  # which overrule any that were saved with other snapshots
            self._n.meta.pop(LOCAL, None)
            self._n.meta = {**self._n.meta, **self._offsets}
        for name in self._tables:
            if (meant := self._meant(name)) is not None:
                raise InputError(
                    f"{self._path}: the table '{name}' is not PyPSA's. Did you mean '{meant}'? "
                    + if_meant(name)
                )
        if unused := sorted([*self._tables, *self._ignored]):
            self._notices.append(f"These tables are not used: {listed(unused)}.")
        note(self._n, self._path, self._notices + gaps.notices(self._n, self._path, self._gaps))
        return self._n

    def _meant(self, name: str) -> str | None:
        """The missing table that an unused one is likely to be, if that would change the market."""
        owner, dash, part = name.partition("-")
        priced = [self._n.c[kind].list_name for kind in (*usage.PRICED, "GlobalConstraint")]
        close = get_close_matches(owner, [*priced, "snapshots"], n=1, cutoff=0.85)
        if not close or (meant := close[0] + dash + part) in self._given:
            return None
        if not dash:
            return meant
        kind = self._lists.get(close[0])
        attribute = part.removesuffix("-pw")
        return (
            meant if kind in usage.PRICED and usage.used(self._n, kind, attribute).any() else None
        )

    def get_meta(self) -> dict[str, Any]:
        return dict(self._extras["meta"])

    def get_crs(self) -> dict[str, Any]:
        return dict(self._extras["crs"])

    def get_attributes(self) -> dict[str, Any]:
        sheet = self._take("network", ("name", "pypsa_version", "srid", *SETTINGS))
        if sheet is None or not len(sheet):
            return {"pypsa_version": pypsa.__version__}
        found: dict[str, Any] = {"pypsa_version": pypsa.__version__}
        written_by = sheet.texts(sheet.find("pypsa_version"))[0]
        self._notices += version_notices(self._path, written_by, self._ignore)
        if (column := sheet.find("name")) is not None:
            found["name"] = sheet.texts(column)[0]
        for column, heading in enumerate(sheet.header):
            if heading.lower() in SETTINGS and not np.isnan(value := sheet.numbers(column)[0]):
                found["_" + heading.lower().lstrip("_")] = value
        return found

    def get_snapshots(self) -> pd.DataFrame | None:
        sheet = self._take("snapshots", ("snapshot", "name", "period", "timestep", *WEIGHTINGS))
        if sheet is None:
            return None
        period = None if sheet.find("timestep") is None else sheet.find("period")
        if period is not None and len(periods := sheet.labels(period).unique()) > 1:
            raise InputError(
                f"{sheet.source}: several investment periods cannot be priced together. "
                "Price one period as a network of its own."
            )
        column = sheet.find("snapshot", "timestep") or 0
        labels = sheet.labels(column)
        sheet.refuse(labels.duplicated() | labels.isna(), column, "'{}' is repeated or empty")
        self._notices += sheet.notices
        self._offsets = sheet.offsets
        weights = {name: sheet.numbers(at) for name in WEIGHTINGS if (at := sheet.find(name))}
        defaults = dict.fromkeys(WEIGHTINGS[:3], weights.pop("weightings", 1.0))
        levels = (
            {"snapshot": labels} if period is None else {"period": periods[0], "timestep": labels}
        )
        return pd.DataFrame({**levels, **defaults, **weights})

    def get_investment_periods(self) -> pd.DataFrame | None:
        if not isinstance(self._n.snapshots, pd.MultiIndex):
            self._tables.pop("investment_periods", None)  # which is then empty
            return None
        names = ("objective", "years")
        periods = self._n.snapshots.unique("period")
        weights = pd.DataFrame(1.0, periods, names)
        if (sheet := self._take("investment_periods", ("period", *names))) and len(sheet):
            for name in names:
                weights[name] = np.nan_to_num(sheet.numbers(sheet.find(name))[0], nan=1.0)
        return weights

    def get_scenarios(self) -> None:
        if "scenarios" in self._tables:
            raise InputError(f"{self._path}: has scenarios. Price each as a network of its own.")

    def get_static(self, list_name: str) -> pd.DataFrame | None:
        component = self._lists[list_name]
        names = self._attribute_names(component)
        sheet = self._take(list_name, [*names.values(), component])
        if sheet is None:
            return None
        index = sheet.find("name") or 0
        labels = pd.Index(sheet.texts(index), dtype=object)
        sheet.refuse(labels == "", index, "the name is empty")
        sheet.refuse(labels.duplicated(), index, "the name '{}' is repeated")
        table: dict[str, Any] = {}
        for column, heading in enumerate(sheet.header):
            attribute = names.get(key(heading), heading)
            spelt = heading.lower().replace(" ", "_")
            if any(each.fullmatch(spelt) for each in NUMBERED):
                attribute = spelt
            if attribute in table:
                raise InputError(f"{sheet.source}: gives '{attribute}' in two columns.")
            if column != index and heading:
                table[attribute] = self._column(sheet, column, component, attribute, labels)
        return pd.DataFrame(table, labels)

    def get_series(self, list_name: str) -> Iterable[tuple[str, pd.DataFrame]]:
        component = self._lists[list_name]
        snapshots = self._n.snapshots
        names = self._attribute_names(component)
        for name in self._parts(list_name, piecewise=False):
            attribute = name.split("-", 1)[1]
            known = self._n.c[component].static.index
            if re.search(r"[ (]", attribute) and key(attribute) not in names:
                continue  # such as a file manager's "loads-p_set - Copy"
            attribute = names.get(key(attribute), attribute)
            sheet = self._tables.pop(name)([*known, "snapshot"])
            if len(sheet) != len(snapshots):
                raise InputError(
                    f"{sheet.source}: has {len(sheet)} rows, but the network has "
                    f"{len(snapshots)} snapshots."
                )
            first = int(sheets.respelt(sheet.header[:1], known)[0] not in known)
            labels = _matched(sheet.header[first:], known)
            if labels.has_duplicates:
                raise InputError(f"{sheet.source}: repeats {listed(labels[labels.duplicated()])}.")
            values = [sheet.numbers(first + k) for k in range(len(labels))]
            series = pd.DataFrame(np.reshape(values, (len(labels), len(sheet))).T, columns=labels)
            if len(labels):
                yield attribute, series.iloc[self._order(name, sheet)] if first else series

    def get_piecewise(self, list_name: str) -> Iterable[tuple[str, pd.DataFrame]]:
        component = self._lists[list_name]
        known = self._n.c[component].static.index
        for name in self._parts(list_name, piecewise=True):
            attribute = name.split("-")[1]
            opener = self._tables.pop(name)
            yield attribute, _curves(opener, known)

    def _take(self, name: str, known: Collection[str]) -> Sheet | None:
        return self._tables.pop(name)(known) if name in self._tables else None

    def _parts(self, list_name: str, piecewise: bool) -> list[str]:
        own = [name for name in self._tables if name.startswith(f"{list_name}-")]
        return [name for name in own if name.endswith("-pw") == piecewise]

    def _order(self, name: str, sheet: Sheet) -> Any:
        """PyPSA goes by position. Rows that are labelled with the snapshots go by those."""
        snapshots = self._n.snapshots.get_level_values(-1)
        order = np.arange(len(sheet))
        try:
            labels = sheet.labels(0)
        except InputError:
            labels = pd.Index(sheet.texts(0))
        are_instants = bool(sheet.offsets and self._offsets)
        if are_instants:
            labels = sheet.on_clock(Times(snapshots, self._offsets), 0, exact=0)[0]
        lacking = snapshots[~snapshots.isin(labels)]
        if not len(lacking):
            order = labels.get_indexer(snapshots)
        elif are_instants or (labels.dtype.kind == "M" and len(lacking) < len(snapshots)):
            raise InputError(f"{sheet.source}: has no row for the snapshot {listed(lacking)}.")
        elif pd.api.types.is_integer_dtype(labels) and labels.is_unique:
            order = labels.argsort()
        elif (sheet.texts(0) != "").any():
            self._notices.append(
                f"The rows of '{name}' are not labelled with the snapshots, so they count in order."
            )
        if (np.diff(order) < 0).any():
            self._notices.append(f"The rows of '{name}' count by their labels, not in order.")
        return order

    def _attribute_names(self, component: str) -> dict[str, str]:
        names = [*self._n.c[component].defaults.index, *attributes.OURS.get(component, ())]
        if component == terms.TABLE:
            names += [name for each in terms.ATTRIBUTES.values() for name in each]
        if component in ("Link", "Process"):
            stems = ("bus", "efficiency", "rate", "delay", "cyclic_delay")
            names += [f"{stem}{port}" for stem in stems for port in range(2, 20)]
        return {key(name): name for name in names}

    def _column(
        self, sheet: Sheet, column: int, component: str, attribute: str, labels: pd.Index
    ) -> Any:
        defaults = self._n.c[component].defaults
        stem = attribute if attribute in defaults.index else attribute.rstrip("0123456789")
        stem = (
            {"bus": "bus0", "rate": "rate0"}.get(stem, stem) if stem not in defaults.index else stem
        )
        known = stem in defaults.index
        kind = defaults.typ[stem] if known else bool if attribute in attributes.FLAGS else float
        texts = sheet.texts(column)
        if attribute.rstrip("0123456789") == "bus":
            return sheets.respelt(texts, self._n.c["Bus"].static.index)
        if attribute == "order":
            with suppress(InputError):  # a user's ranking, and no kind of order
                return sheet.numbers(column)
        our_texts = terms.TEXTS if component == terms.TABLE else attributes.TEXTS
        is_zone = (component, attribute) == ("Bus", terms.ZONE)
        if kind not in (bool, int, float) or attribute in our_texts or is_zone:
            return texts
        if kind is bool:
            default = defaults.default[stem] if known else attributes.unset_flag(attribute)
            return np.nan_to_num(sheet.flags(column), nan=default).astype(bool)
        if not known and not attributes.is_ours(component, attribute):
            if component == "Bus" and any(map(CODE.fullmatch, set(texts))):
                return texts
            try:
                return sheet.numbers(column)
            except InputError:
                return texts
        try:
            values = sheet.numbers(column)
        except InputError:
            if not usage.is_idle(self._n.c[component], stem):
                raise
            self._notices.append(f"The {component} column '{attribute}' holds text, and is unused.")
            return np.full(len(sheet), np.nan)
        if kind is int and not usage.is_idle(self._n.c[component], stem):
            sheet.refuse(np.nan_to_num(values, posinf=0.5) % 1 != 0, column, "'{}' is not whole")
        spelt = np.isin(np.char.lower(texts.astype(str)), list(MISSING))
        if known and spelt.any():
            self._gaps[component, attribute] = labels[spelt]
        if attribute in ("marginal_cost", "p_nom", "s_nom") and (texts == "").any():
            empty = listed(labels[texts == ""])
            self._notices.append(f"{attribute} is empty, so zero, for {component} {empty}.")
        return values


def _matched(names: Iterable[str], known: pd.Index) -> pd.Index:
    """Names that match none are kept, for the checks to judge."""
    return pd.Index(sheets.respelt(names, known), dtype=object)


def _curves(opener: Opener, known: pd.Index) -> pd.DataFrame:
    """A CSV file has two header rows; a workbook has a row per breakpoint and attribute."""
    sheet = opener([*known, "name", "breakpoint"])
    if sheet.find("attribute") is not None:
        labels = _matched(sheet.header[2:], known)
        index = [sheet.numbers(0), [each.lower() for each in sheet.texts(1)]]
        index[0] = pd.Series(index[0]).ffill().astype(int)
        values = {name: sheet.numbers(2 + k) for k, name in enumerate(labels)}
        return pd.DataFrame(values, pd.MultiIndex.from_arrays(index)).unstack(1, sort=False)
    points = np.array([key(each) not in ("attribute", "breakpoint") for each in sheet.texts(0)])
    if points[0]:
        raise InputError(f"{sheet.source}: its second row must name the attribute of each column.")
    columns = range(1, len(sheet.header))
    parts = [sheet.texts(k)[0].lower().replace(" ", "_") for k in columns]
    labels = _matched(sheet.header[1:], known)
    body = sheet.only(points)
    table = np.array([body.numbers(k) for k in columns]).T
    return pd.DataFrame(table, columns=pd.MultiIndex.from_arrays([labels, parts]))
