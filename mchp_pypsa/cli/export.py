"""Saving a network in one of PyPSA's own formats."""

from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.network.attributes import FLAGS, TEXTS, flag, text
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.internals import as_hdf5, network_copy
from mchp_pypsa.tables import files

LONGEST_CELL = 32_767  # characters. openpyxl drops the rest.


def check_destination(path: Path, inputs: list[Path]) -> None:
    if path.suffix.lower() not in (".nc", ".h5", ".xlsx", ""):
        raise InputError(
            f"{path}: must end in .nc, .h5 or .xlsx, or have no ending for a CSV folder."
        )
    files.check_output(path, inputs)
    if not path.suffix and path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path}: already exists. Name a new or empty folder.")


@quiet_pypsa()
def write_network(n: pypsa.Network, path: Path) -> None:
    n = network_copy(n)
    for component in n.components:  # HDF5 cannot hold flags mixed with NaN
        for name in component.static.columns.intersection(FLAGS):
            component.static[name] = flag(component.static, name)
        numbers = component.static.select_dtypes("number").columns
        for name in component.static.columns.intersection(TEXTS).difference(numbers):
            component.static[name] = text(component.static, name)
        _keep_default_series(component)
    if path.suffix.lower() == ".xlsx":
        _check_characters(n, path)
    exporters = {
        ".nc": n.export_to_netcdf,
        ".h5": lambda file: file.write_bytes(as_hdf5(n, file)),
        ".xlsx": lambda file: file.write_bytes(_as_workbook(n)),
    }
    with files.replacing(path) as scratch:
        exporters.get(path.suffix.lower(), n.export_to_csv_folder)(scratch)


def _keep_default_series(component: pypsa.Components) -> None:
    """PyPSA saves no series that is the default throughout, so the static value would hold."""
    for name, series in component.dynamic.items():
        if name in component.static and name in component.defaults.index and not series.empty:
            default = component.defaults.default[name]
            is_default = series.isna() if pd.isna(default) else series == default
            unsaved = component.static.index.isin(series.columns[is_default.all()])
            component.static[name] = component.static[name].mask(unsaved, default)


def _check_characters(n: pypsa.Network, path: Path) -> None:
    """Replacing them, as in a result, could make two components one."""
    for component in n.components:
        words = component.static.select_dtypes(exclude=["number", bool]).to_numpy().ravel()
        for word in (*component.static.index, *component.static.columns, *words):
            if len(str(word)) > LONGEST_CELL:
                raise InputError(
                    f"{path}: a workbook's cell holds {LONGEST_CELL:,} characters, and a "
                    f"{component.name} has more in {str(word)[:40]!r}... Save it as .nc."
                )
            if files.NOT_XML.search(str(word)):
                raise InputError(
                    f"{path}: a workbook cannot hold a character in {word!r}, of a "
                    f"{component.name}. Save it as .nc."
                )


def _as_workbook(n: pypsa.Network) -> bytes:
    from openpyxl import load_workbook  # slow to import

    with TemporaryDirectory(prefix="mchp-") as folder:
        n.export_to_excel(first := Path(folder, "network.xlsx"))
        book = load_workbook(first)
    for cell in (cell for sheet in book for row in sheet.iter_rows() for cell in row):
        if cell.data_type == "f":  # pandas writes a name that begins with = as a formula
            cell.data_type = "s"
    book.save(archive := BytesIO())
    return archive.getvalue()
