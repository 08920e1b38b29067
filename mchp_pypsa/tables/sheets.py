"""Tables in CSV files, workbooks and DataFrames: the one place that finds headers and cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables import cells, files, times
from mchp_pypsa.tables.cells import Spelling, as_seen, key
from mchp_pypsa.tables.times import Times

SEPARATORS = ",;\t|"
TEXT, WORKBOOK = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm")
BLANK = cells.INVISIBLE + "".join(filter(str.isspace, map(chr, range(0x3001))))
TITLE_ROWS = 30  # how far down the header may be

Row = tuple[int, list[Any]]  # its number in the file, and its cells


class Sheet:
    """A header and the rows below it. Columns are found whatever their case and spacing."""

    def __init__(
        self,
        source: str,
        rows: Iterable[Row],
        known: Collection[str],
        spelling: Spelling,
        separator: str = ",",
    ) -> None:
        """The header is the row near the top that holds most of the `known` headings."""
        self.source, self._spelling, self._separator = source, spelling, separator
        filled = list(_filled(rows))
        if not filled:
            raise InputError(f"{source}: is empty.")
        at = _header_row(filled, known)[0]
        top = filled[at][1]
        body = [(line, row) for line, row in filled[at + 1 :] if row != top]
        body = [(n, row) for n, row in body if len(top) == 1 or not _is_comment(row)]
        for line, row in body:
            if len(row) > len(top):
                raise InputError(
                    f"{source}, row {line}: has {len(row)} cells, but the header has {len(top)}. "
                    "Is a decimal comma or a name with a separator in it unquoted?"
                )
        if len(body) * len(top) > files.MOST_CELLS:
            raise files.too_large(source)
        table = np.full((len(body), len(top)), "", object)
        for k, (_, row) in enumerate(body):
            table[k, : len(row)] = row
        used = (table != "").any(axis=0) | (np.array(top, object) != "")
        self.header = [cells.text(cell) for cell, kept in zip(top, used) if kept]
        self.lines = [line for line, _ in body]
        self.notices: list[str] = []
        self.offsets: dict[str, str] = {}  # from UTC, of the snapshots that `labels` has read
        self.is_frame = False
        self._table = table[:, used]

    def __len__(self) -> int:
        return len(self.lines)

    def only(self, rows: Array) -> "Sheet":
        """The rows that a mask marks."""
        part = copy(self)
        part.lines = np.array(self.lines)[rows].tolist()
        part._table = self._table[rows]
        return part

    def find(self, *names: str) -> int | None:
        """The position of the column that goes by one of these names."""
        wanted = {key(name) for name in names}
        found = [k for k, name in enumerate(self.header) if key(name) in wanted]
        if len(found) > 1:
            raise InputError(
                f"{self.source}: {listed(self.header[k] for k in found)} are one column."
            )
        return found[0] if found else None

    def need(self, *names: str) -> int:
        if (column := self.find(*names)) is None:
            raise InputError(
                f"{self.source}: has no column '{names[0]}'. It has {listed(self.header, 12)}."
            )
        return column

    def error(self, row: int, column: int | None, cause: str) -> InputError:
        where = "" if column is None else f", column '{self.header[column]}'"
        return InputError(f"{self.source}, row {self.lines[row]}{where}: {cause}.")

    def refuse(self, bad: Array, column: int | None, cause: str) -> None:
        """Report the rows that a mask marks. `{}` in the cause stands for the cell."""
        messages = [
            str(
                self.error(
                    row, column, cause.format("" if column is None else self._table[row, column])
                )
            )
            for row in np.flatnonzero(bad)[:10]
        ]
        if messages:
            rest = [f"And {bad.sum() - 10} more such rows."] if bad.sum() > 10 else []
            raise InputError("\n".join(messages + rest))

    def texts(self, column: int | None) -> Array:
        return self._parsed(column, cells.text, "").astype(object)

    def names(self, column: int | None) -> Array:
        """Texts that look alike take the spelling of the first."""
        first: dict[str, str] = {}
        return self._parsed(
            column, lambda cell: first.setdefault(as_seen(name := cells.text(cell)), name), ""
        )

    def numbers(self, column: int | None) -> Array:
        """NaN where the cell is empty, or the column is None."""
        plain = self._separator == ","
        return self._parsed(column, lambda cell: cells.number(cell, self._decimal, plain), np.nan)

    def flags(self, column: int | None) -> Array:
        return self._parsed(column, cells.flag, np.nan)

    def moments(self, *columns: int | None) -> list[pd.DatetimeIndex]:
        """Several date columns, which share one order of day and month. NaT where empty."""
        return [times.as_written(dates)[which] for which, dates in self._zoned(*columns)]

    def on_clock(
        self, market: Times, *columns: int | None, exact: int | None
    ) -> list[pd.DatetimeIndex]:
        """The same, on the clock of a market's snapshots. The column `exact` names one of those."""
        found = []
        for column, (which, dates) in zip(columns, self._zoned(*columns)):
            written, utc = times.as_written(dates), times.in_utc(dates)
            if not market.are_instants:
                self.refuse(utc.notna()[which], column, f"'{{}}' {times.NO_OFFSET}")
                found.append(written[which])
                continue
            # A program takes its times from the snapshots, and a person from the clock.
            plain = written if self.is_frame else market.from_local(written)
            unclear = written.isin(market.local[market.local.duplicated()])
            unclear |= (column == exact) & (plain != written) & written.notna()
            cause = "'{}' is ambiguous, since the clock changes. Give its offset from UTC"
            self.refuse((unclear & utc.isna() & (not self.is_frame))[which], column, cause)
            found.append(plain.where(utc.isna(), market.from_utc(utc))[which])
        return found

    def whole_days(self, column: int | None) -> Array:
        """Whether each date is given without a time of day."""
        return self._parsed(column, cells.names_a_whole_day, False).astype(bool)

    def are_text(self, column: int | None) -> Array:
        return self._parsed(column, lambda cell: isinstance(cell, str), True).astype(bool)

    def _zoned(self, *columns: int | None) -> list[tuple[Array, list[pd.Timestamp]]]:
        """For each column: by row, the number of its date among the distinct ones, and those."""
        every = self._table[:, [column for column in columns if column is not None]].ravel()
        first = cells.day_comes_first(list(set(every)), self._spelling.day_first)

        def numbered(column: int | None) -> tuple[Array, list[pd.Timestamp]]:
            dates = [pd.NaT]

            def number(cell: Any) -> int:
                if cell == "":
                    return 0
                dates.append(cells.zoned_moment(cell, first))
                return len(dates) - 1

            return self._parsed(column, number, 0).astype(int), dates

        return [numbered(column) for column in columns]

    def _times(self, column: int, evenly: bool) -> pd.DatetimeIndex:
        which, dates = self._zoned(column)[0]
        try:
            labels, self.offsets = times.as_snapshots(dates, evenly)
        except ValueError as error:
            raise InputError(f"{self.source}, column '{self.header[column]}': {error}.") from None
        if times.LOCAL in self.offsets:
            steady = self.offsets[times.OFFSET]
            self.notices.append(f"The clock changes. All times are given in UTC{steady}.")
        return labels[which]

    def labels(
        self, column: int, rows: Array | slice = slice(None), evenly: bool = False
    ) -> pd.Index:
        """Snapshots: whole numbers, dates or names. `evenly` if their spacing is their length."""
        texts = self.names(column)[rows]
        if all(re.fullmatch(r"-?\d+([.,]0+)?", each) for each in texts):
            return pd.Index([int(re.split("[.,]", each)[0]) for each in texts])
        if any(cells.looks_like_date(cell) for cell in self._table[:, column]):
            return self._times(column, evenly)[rows]
        # Taken as names, these would lose the snapshots' length.
        serial = [bool(re.fullmatch(r"\d{5}[.,]\d+", each)) for each in self.texts(column)]
        cause = "'{}' is a spreadsheet's day number. Format the column as dates"
        self.refuse(np.array(serial), column, cause)
        return pd.Index(texts, dtype=object)

    @cached_property
    def _decimal(self) -> str | None:
        if self._spelling.decimal:
            return self._spelling.decimal
        marks = cells.decimal_marks(self._table.ravel())
        return marks.pop() if len(marks) == 1 else None

    def _parsed(self, column: int | None, parse: Callable[[Any], Any], absent: Any) -> Array:
        if column is None:
            return np.full(len(self), absent)
        values: dict[Any, Any] = {}
        for row, cell in enumerate(self._table[:, column]):
            if cell not in values:
                try:
                    values[cell] = parse(cell)
                except ValueError as error:
                    raise self.error(row, column, str(error).rstrip(".")) from None
        kind = float if isinstance(absent, float) else object
        return np.array([values[cell] for cell in self._table[:, column]], kind)


Opener = Callable[[Collection[str]], Sheet]  # reads a table, given headings that it may have


def from_text(
    path: Path, known: Collection[str], spelling: Spelling, most_bytes: int | None = None
) -> Sheet:
    text = files.as_text(files.read_bytes(path, most_bytes, SEPARATORS), path, spelling.encoding)
    declared = re.match(r'"?sep=(.)"?\n', text, re.I)
    if declared:
        text = "\n" + text[declared.end() :]

    def rows(separator: str) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            yield from ((reader.line_num, list(row)) for row in reader)
        except csv.Error as error:
            raise InputError(f"{path}, row {reader.line_num}: not a table ({error}).") from None

    def fit(separator: str) -> tuple[int, int]:
        return _header_row(list(islice(_filled(rows(separator)), TITLE_ROWS)), known)[1:]

    separator = declared[1] if declared else max(SEPARATORS, key=fit)
    return Sheet(str(path), rows(separator), known, spelling, separator)


def from_workbook(
    path: Path, spelling: Spelling, most_bytes: int | None = None
) -> dict[str, Opener]:
    """The sheets that hold anything, by name."""
    from openpyxl import load_workbook  # slow to import

    # A workbook's XML takes about ten times the bytes of the same table as text.
    most_bytes = 10 * most_bytes if most_bytes else files.MOST_BYTES
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > most_bytes:
                raise files.too_large(path, most_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            books = [load_workbook(path, read_only=True, data_only=each) for each in (True, False)]
        try:
            tables = {
                page.title: _sheet_rows(path, page, books[1][page.title]) for page in books[0]
            }
        finally:
            for book in books:
                book.close()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises all sorts on a damaged file
        raise InputError(f"{path}: not an Excel workbook that can be read ({error}).") from None

    def opener(name: str) -> Opener:
        return lambda known: Sheet(f"{path}, sheet '{name}'", tables[name], known, spelling)

    return {name: opener(name) for name, rows in tables.items() if rows}


def from_frame(frame: pd.DataFrame, name: str, spelling: Spelling) -> Sheet:
    """Rows are numbered from 1, below the header."""
    frame = frame.reset_index(drop=frame.index.name is None)
    body = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    sheet = Sheet(name, enumerate([list(map(str, frame.columns)), *body]), frame.columns, spelling)
    sheet.is_frame = True
    return sheet


def single_table(
    path: Path, known: Collection[str], spelling: Spelling, most_bytes: int | None = None
) -> Sheet:
    """A CSV file, or the one sheet of a workbook that has the known headings."""
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    if files.kind_of(path) not in WORKBOOK:
        return from_text(path, known, spelling, most_bytes)
    return only_table(path, from_workbook(path, spelling, most_bytes), known)


def only_table(path: Path, workbook: dict[str, Opener], known: Collection[str]) -> Sheet:
    wanted = {key(name) for name in known}
    found = []
    failure = None
    for opener in workbook.values():
        try:
            sheet = opener(known)
        except InputError as error:
            failure = error
            continue
        if len(wanted.intersection(map(key, sheet.header))) > 1:
            found.append(sheet)
    if len(found) == 1:
        return found[0]
    if not found:
        raise failure or InputError(f"{path}: no sheet has the columns {listed(known)}.")
    raise InputError(f"{path}: {len(found)} sheets hold such a table. Keep one.")


def respelt(names: Iterable[str], known: pd.Index) -> list[str]:
    """Names as they were defined, where only the letter case or unseen spaces differ."""
    folded = pd.Series(known, [as_seen(name).casefold() for name in known])
    unique = folded[~folded.index.duplicated(keep=False)].to_dict()
    names = list(names)
    other = {n: unique.get(as_seen(n).casefold(), n) for n in set(names).difference(known)}
    return [other.get(n, n) for n in names]


def _sheet_rows(path: Path, values: Any, formulas: Any) -> list[Row]:
    rows = []
    count = 0
    for page in (values, formulas):
        page.reset_dimensions()  # files misstate them
    for line, (row, written) in enumerate(zip(values.values, formulas.values), start=1):
        count += len(row) + 1
        if count > files.MOST_CELLS or line > 2**20:
            raise files.too_large(path)
        if any(
            cell is None and str(formula).startswith("=") for cell, formula in zip(row, written)
        ):
            raise InputError(
                f"{path}, sheet '{values.title}', row {line}: a formula has no saved value. "
                "Open the workbook in a spreadsheet program and save it."
            )
        if any(cell is not None for cell in row):
            rows.append((line, ["" if cell is None else cell for cell in row]))
    return rows


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for line, row in rows:
        row = [cell.strip(BLANK) if isinstance(cell, str) else cell for cell in row]
        while row and row[-1] == "":
            row.pop()
        if row:
            yield line, row


def _is_comment(row: Sequence[Any]) -> bool:
    return len(row) == 1 and str(row[0]).startswith("#")


def _header_row(rows: Sequence[Row], known: Collection[str]) -> tuple[int, int, int]:
    """The header's position, how many known headings it has, and its width."""
    wanted = {key(name) for name in known} - {""}
    best = (0, 0, 0)
    for at, (_, row) in enumerate(rows[:TITLE_ROWS]):
        matches = len(wanted.intersection(key(cells.text(cell)) for cell in row))
        if matches > best[1] or (matches == best[1] == 0 and len(row) > best[2]):
            best = (at, matches, len(row))
    return best
