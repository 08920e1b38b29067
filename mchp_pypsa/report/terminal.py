"""The sections of a result, for a terminal. Users' names are `Text`, which is never markup."""

from collections.abc import Sequence

import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from mchp_pypsa.errors import printable
from mchp_pypsa.report import summary
from mchp_pypsa.report.sections import Detail, Note, Table, sections

FIRST_ROWS = 6  # of a long table


def plain(text: object, style: str = "") -> Text:
    return Text(printable(text), style)


def print_result(
    console: Console, result: xr.Dataset, groups: Sequence[str] = (), verbose: bool = False
) -> None:
    """The lead, and then the other tables as one, so that their columns line up."""
    console.print(plain(f"{result.attrs['network']}: {summary.scope(result)}", "bold"))
    lead, *others = sections(result, Detail.VERBOSE if verbose else Detail.BRIEF, groups)
    rest = [part for section in others for part in section.parts]
    notes = [part for part in (*lead.parts, *rest) if isinstance(part, Note)]
    legends = [note.text for note in notes if note.style == "legend"]
    console.print(_side_by_side(result, [part for part in lead.parts if isinstance(part, Table)]))
    for note in notes:
        if note.style != "legend":
            console.print(plain(note.text, "bold" if note.style == "warning" else ""))
    console.print(_side_by_side(result, [part for part in rest if isinstance(part, Table)]))
    console.print(plain("\n".join(legends), "dim"))


def _side_by_side(result: xr.Dataset, tables: list[Table]) -> Grid:
    grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    grid.add_column(overflow="fold")
    for rule in result["rule"].values:
        grid.add_column(plain(rule), justify="right", overflow="fold")
    for table in tables:
        cells, title = table.cells, table.title
        if table.long and len(cells) > FIRST_ROWS:
            cells, title = cells.head(FIRST_ROWS), f"{title} ({FIRST_ROWS} of {len(cells):,})"
        grid.add_section()
        if title:
            grid.add_row(plain(title, "bold"))
        for label, row in zip(cells.index, cells.to_numpy()):
            grid.add_row(plain(f"  {label}" if title else label), *map(plain, row))
    return grid
