"""Results in files: netCDF, which keeps everything, and tidy tables for spreadsheets."""

import json
import re
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.kinds import MONEY
from mchp_pypsa.settlement.money.ledger import ledger_of
from mchp_pypsa.settlement.upgrade import check_version, upgraded
from mchp_pypsa.tables import files, netcdf

SHEET_ROWS = 1_000_000
SHEET_TITLE = 28  # of Excel's 31 characters, so that a long table's next sheet can have a number
INDEX = "variables"  # the table that lists the others, and marks a folder as ours
PROOFS = ("mix", "witness", "step")  # dimensions that only the netCDF file keeps


def read_result(path: Path) -> xr.Dataset:
    if path.is_dir():
        path = path / "study.nc"
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    result = netcdf.load(path, limited=False, decode_timedelta=False)
    if "format_version" not in result.attrs or "price" not in result:
        raise InputError(f"{path}: not a result of mchp.")
    check_version(result.attrs["format_version"], path)
    try:
        result = upgraded(result)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    result.encoding["source"] = str(path.resolve())  # as xarray keeps it, to find a study's days
    return result


def check_destination(path: Path, inputs: list[Path]) -> None:
    if path.suffix.lower() not in (".nc", ".xlsx", ""):
        raise InputError(f"{path}: must end in .nc or .xlsx, or have no ending for a CSV folder.")
    files.check_output(path, inputs)
    ours = path.is_dir() and _only_our_tables(path)
    if not path.suffix and path.exists() and not ours:
        raise InputError(f"{path}: already holds other files. Name a new or empty folder.")


def write_table(table: pd.DataFrame, name: str, path: Path) -> None:
    """As a workbook of one sheet, or as CSV."""
    with files.replacing(path) as scratch:
        if path.suffix.lower() == ".xlsx":
            _write_workbook({name: table}, scratch)
        else:
            table.map(_inert).to_csv(scratch, index=False)


def write_result(result: xr.Dataset, path: Path) -> None:
    with files.replacing(path) as scratch:
        if path.suffix.lower() == ".nc":
            result.to_netcdf(scratch)
        elif path.suffix:
            _write_workbook(tidy(result, SHEET_TITLE), scratch)
        else:
            scratch.mkdir()
            for name, table in tidy(result).items():
                table.map(_inert).to_csv(scratch / f"{name}.csv", index=False)


def tidy(result: xr.Dataset, longest_title: int = 255) -> dict[str, pd.DataFrame]:
    """One table for each set of dimensions, with a row for each combination of their labels."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, variable in result.data_vars.items():
        if not set(variable.dims) & set(PROOFS):
            groups.setdefault(tuple(map(str, variable.dims)), []).append(str(name))
    tables = {}
    index = []
    for dims, names in sorted(
        groups.items(), key=lambda group: (len(group[0]), group[0] != ("rule",))
    ):
        title = "_".join(dims) or "market"
        part = result[names]
        if len(title) > longest_title:
            title = "_".join(word[:6] for word in title.split("_"))
        if len(dims) > 1:
            part = part.reset_coords(drop=True)
        tables[title] = part.to_dataframe().reset_index() if dims else part.to_pandas().to_frame().T
        index += [
            (name, title, *(result[name].attrs.get(key) for key in ("units", "long_name")))
            for name in names
        ]
    if "receipts" in result:
        tables = {"ledger": ledger_of(result), **tables}
        index.insert(0, ("amount", "ledger", MONEY, "received, or paid if negative"))
    about = [
        (name, value if isinstance(value, str) else json.dumps(int(value)))
        for name, value in result.attrs.items()
        if name != "variables"
    ]
    return {
        **tables,
        INDEX: pd.DataFrame(index, columns=["variable", "table", "units", "meaning"]),
        "about": pd.DataFrame(about, columns=["attribute", "value"]),
    }


def _only_our_tables(folder: Path) -> bool:
    names = {path.name for path in folder.iterdir()}
    if f"{INDEX}.csv" not in names:
        return not names
    listed = pd.read_csv(folder / f"{INDEX}.csv").get("table", [])
    return names <= {f"{name}.csv" for name in (*listed, INDEX, "about")}


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _write_workbook(tables: dict[str, pd.DataFrame], path: Path) -> None:
    from openpyxl import Workbook  # slow to import
    from openpyxl.cell import WriteOnlyCell

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, files.NOT_XML.sub("�", value))
        text.data_type = "s"  # never a formula
        return text

    book = Workbook(write_only=True)
    try:
        for name, table in tables.items():
            for part, first in enumerate(range(0, max(len(table), 1), SHEET_ROWS), start=1):
                sheet = book.create_sheet(name if part == 1 else f"{name}_{part}")
                sheet.freeze_panes = "A2"
                sheet.append(list(table.columns))
                for row in table.iloc[first : first + SHEET_ROWS].itertuples(index=False):
                    sheet.append([cell(value) for value in row])
        book.save(archive := BytesIO())
    except OSError:
        for sheet in book.worksheets:  # Else each prints a traceback once it is collected.
            with suppress(Exception):
                sheet.close()
        raise
    path.write_bytes(archive.getbuffer())
