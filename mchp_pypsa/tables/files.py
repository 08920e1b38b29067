"""Reading bytes as text within limits, and writing outputs whole or not at all."""

import codecs
import gzip
import os
import re
import tempfile
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mchp_pypsa.errors import InputError

MOST_BYTES = 256 * 2**20  # of one text file or workbook, after decompression
MOST_CELLS = 50_000_000  # in one table
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # as in a workbook
NAME_IT = (
    "Save it as UTF-8, or name its encoding with the option encoding, such as encoding=cp1252."
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def kind_of(path: Path) -> str:
    """The file's ending in lower case, looking through `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def too_large(path: object) -> InputError:
    return InputError(
        f"{path}: too large. The limits are {MOST_BYTES // 2**20} MB after decompression and "
        f"{MOST_CELLS:,} cells in a table."
    )


def read_text(
    path: Path, encoding: str | None = None, errors: str = "strict", advice: str = NAME_IT
) -> str:
    """`advice` is for a file that is in another encoding."""
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            if not zipped and path.stat().st_size > MOST_BYTES:
                raise too_large(path)
            data = (gzip.GzipFile(fileobj=file) if zipped else file).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    if len(data) > MOST_BYTES:
        raise too_large(path)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and len(data) > 1 and 0 in data[:2]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(marked or encoding or "utf-8", errors)
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not {error.encoding.upper()} text. {advice}"
        ) from None
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\x00", "").lstrip("\ufeff").rstrip("\x1a"))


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
        with tempfile.TemporaryDirectory(prefix=".mchp-", dir=path.parent) as folder:
            scratch = Path(folder, path.name)
            yield scratch
            if scratch.is_dir() and path.is_dir():
                path.replace(Path(folder, f"{path.name}.replaced"))
            scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
