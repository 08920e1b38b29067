"""Reading bytes as text within limits, and writing outputs whole or not at all."""

import gzip
import os
import re
import tempfile
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import charset_normalizer

from mchp_pypsa.errors import InputError

MOST_BYTES = 256 * 2**20  # of one text file or workbook, after decompression
MOST_BYTES_BY_BUS = 8 * 2**20  # of a table with a row for each bus, such as that of the zones
MOST_CELLS, MOST_ROWS = 50_000_000, 5_000_000  # in one table
UNICODE = ("utf_8", "utf_16", "utf_32")  # the last two by their byte-order mark
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # as in a workbook
NAME_IT = (
    "Save it as UTF-8, or name its encoding with the option encoding, such as encoding=cp1252."
)


def kind_of(path: Path) -> str:
    """The file's ending in lower case, looking through `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def too_large(path: object, most_bytes: int = MOST_BYTES) -> InputError:
    return InputError(
        f"{path}: too large. The limits are {most_bytes // 2**20} MB after decompression, and "
        f"{MOST_ROWS:,} rows and {MOST_CELLS:,} cells in a table."
    )


def read_bytes(path: Path, most: int | None = None, separators: str = "") -> bytes:
    """Unzipped, if it is gzipped. With `separators` it is a table, whose rows and cells count too.

    It is measured piece by piece first, so that refusing it takes no memory.
    """
    most = most or MOST_BYTES
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            if not zipped and path.stat().st_size > most:
                raise too_large(path, most)
            stream = gzip.GzipFile(fileobj=file) if zipped else file
            counts = dict.fromkeys(f"\n\r{separators}" if separators else "", 0)
            while (zipped or separators) and (piece := stream.read(2**22)):
                counts = {mark: count + piece.count(ord(mark)) for mark, count in counts.items()}
                rows = max(counts.get("\n", 0), counts.get("\r", 0))
                cells = rows + max(map(counts.__getitem__, separators), default=0)
                if stream.tell() > most or rows > MOST_ROWS or cells > MOST_CELLS:
                    raise too_large(path, most)
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None


def read_text(path: Path, encoding: str | None = None, advice: str = NAME_IT) -> str:
    return as_text(read_bytes(path), path, encoding, advice)


def as_text(data: bytes, path: Path, encoding: str | None = None, advice: str = NAME_IT) -> str:
    """From Unicode, or from the one other `encoding`. Code pages cannot be told apart."""
    allowed = [*UNICODE, encoding] if encoding else list(UNICODE)
    found = charset_normalizer.from_bytes(
        data, cp_isolation=allowed, threshold=float("inf"), preemptive_behaviour=False
    ).best()
    if found is None:
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        kinds = f"UTF-8 or {encoding}" if encoding else "UTF-8"
        raise InputError(f"{path}, line {line}: not {kinds} text. {advice}")
    text = str(found).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (zero := text.find("\x00")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise InputError(
            f"{path}, line {line}: has a zero byte, so it is damaged or not UTF-8 text. {advice}"
        )
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def check_output(path: Path, inputs: Iterable[Path], folder: bool = False) -> None:
    """Fail before the work begins if the output cannot, or must not, be written."""
    target = path.resolve()
    for source in (each.resolve() for each in inputs):
        same = target.exists() and source.exists() and target.samefile(source)
        among = source.is_dir() and source in target.parents
        if same or target in source.parents or (among and (target.exists() or not path.suffix)):
            raise InputError(f"{path}: writing here would overwrite the input {source}.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} cannot be written to.")
    if path.suffix and target.is_dir() and not folder:
        raise InputError(f"{path}: is a folder.")


def check_page(path: Path, inputs: Iterable[Path], within: Path | None = None) -> None:
    """`within` is a folder that will exist by the time the page is written."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report must end in .html.")
    if within is None or path.resolve().parent != within.resolve():
        check_output(path, inputs)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path, for a file or a folder, that takes the place of `path` on success."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".mchp-", dir=path.parent) as folder:
            scratch = Path(folder, path.name)
            yield scratch
            if scratch.is_dir() and path.is_dir():
                path.replace(Path(folder, f"{path.name}.replaced"))
            scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None
    except RuntimeError as error:  # The libraries for netCDF and HDF5 do not say why.
        if "HDF" not in repr(error) and not str(error).startswith("NetCDF"):
            raise
        raise InputError(f"{path}: cannot be written. Is the disk full?") from None
