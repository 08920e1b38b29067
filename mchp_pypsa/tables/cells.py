"""Numbers, flags and dates as people and spreadsheets spell them. Bad ones raise ValueError."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, time
from difflib import get_close_matches
from typing import Any, Literal

import pandas as pd

MISSING = {"nan", "na", "n/a", "#n/a", "null", "none", "-"}
TRUE = {"true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero"}
FALSE = {"false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso"}

INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"

_UNSEEN = str.maketrans("", "", INVISIBLE)
_NOISE = str.maketrans("−–", "--", INVISIBLE + " \u00a0\u202f\u2009'’$€£")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is one and a bit, or over a thousand
_DAY_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_ISO = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}|\d{8}T")
_TIME_OF_DAY = re.compile(r"\d:\d|\dT\d|\d\s*[ap]\.?m\b|\d{4}[./-]\d+[./-]\d+\s+\d", re.I)
_NAMED_MONTH = re.compile(
    r"(?=.*\d)(.*[\s,-])?(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)", re.I
)


@dataclass(frozen=True)
class Spelling:
    """What the user has said about a file. Whatever is None is detected, or else refused."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None


def key(name: object) -> str:
    """A heading without its letter case, spaces and separators."""
    return re.sub(r"[\s_\-]+", "", as_seen(name)).casefold()


def as_seen(name: object) -> str:
    """One spelling for names that look alike: any run of spaces, of any kind, is one space."""
    return " ".join(unicodedata.normalize("NFC", str(name)).translate(_UNSEEN).split())


def look_alike(names: pd.Index) -> pd.Index:
    """Those that differ from another only in letter case or spaces."""
    return names[names.map(as_seen).str.casefold().duplicated(keep=False)]


def near_miss(heading: str, wanted: Iterable[str]) -> str | None:
    """The wanted heading that this one is likely to be, misspelt. Their digits must agree."""
    digits = re.findall(r"\d+", heading)
    alike = {key(name): name for name in wanted if re.findall(r"\d+", name) == digits}
    close = get_close_matches(key(heading), alike, n=1, cutoff=0.88)
    return alike[close[0]] if close else None


def text(cell: Any) -> str:
    """Spreadsheets keep the name 101 as a number."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that a number reveals, if it does."""
    marks = re.sub(r"[^.,]", "", digits)
    if not marks or _EITHER.fullmatch(digits):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        grouped = re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", digits)
        return ("," if marks[0] == "." else ".") if grouped else None
    return marks[-1]


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    spelt = {cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)}
    digits = (cell.translate(_NOISE).strip("()%") for cell in spelt)
    return {mark for each in digits if _NUMBER.fullmatch(each) and (mark := _decimal_mark(each))}


def number(cell: Any, decimal: str | None, points_are_decimal: bool) -> float:
    """NaN for an empty or missing cell. `decimal` is the file's mark, where that is known."""
    if isinstance(cell, int | float):
        return float(cell)
    digits = str(cell).translate(_NOISE).lower().replace("∞", "inf")
    if not digits or digits in MISSING:
        return math.nan
    if digits.lstrip("+-") in ("inf", "infinity"):
        return float(digits)
    factor = 1.0
    if digits.startswith("(") and digits.endswith(")"):
        digits = digits[1:-1]
        factor = -1.0
    if digits.endswith("%"):
        digits = digits[:-1]
        factor = factor / 100
    if not _NUMBER.fullmatch(digits):
        raise ValueError(f"'{cell}' is not a number")
    mark = _decimal_mark(digits) or decimal
    if mark is None and _EITHER.fullmatch(digits) and ("," in digits or not points_are_decimal):
        raise ValueError(
            f"'{cell}' is ambiguous: its mark may separate decimals or thousands. "
            "Give the option decimal=. or decimal=,"
        )
    whole, _, fraction = digits.partition(mark or ".")
    group = "," if mark != "," else "."
    if group in whole and not re.fullmatch(r"[-+]?\d{1,3}([.,]\d{2,3})*[.,]\d{3}", whole):
        raise ValueError(f"'{cell}' is not a number")
    try:
        return factor * float(whole.replace(group, "") + ("." + fraction if fraction else ""))
    except ValueError:
        raise ValueError(f"'{cell}' is not a number") from None


def flag(cell: Any) -> float:
    """1, 0, or NaN for an empty cell."""
    word = text(cell).lower()
    if word in TRUE or word in FALSE:
        return float(word in TRUE)
    if word == "" or word in MISSING:
        return math.nan
    raise ValueError(f"'{cell}' is neither true nor false")


def looks_like_date(cell: Any) -> bool:
    patterns = (_ISO, _DAY_MONTH, _NAMED_MONTH)
    return isinstance(cell, date) or any(pattern.match(str(cell)) for pattern in patterns)


def names_a_whole_day(cell: Any) -> bool:
    """Whether a date has no time of day. Spreadsheets and pandas keep a date as its midnight."""
    if isinstance(cell, date):
        return bool(pd.Timestamp(cell).round("s").time() == time())
    return not _TIME_OF_DAY.search(str(cell))


def day_comes_first(cells: Sequence[Any], given: bool | None) -> bool | None:
    """As the user says or the dates show. None if they could be read either way."""
    parts = [match for cell in cells if (match := _DAY_MONTH.match(str(cell)))]
    if given is not None:
        return given
    if any(int(part[1]) > 12 or part[2] == "." for part in parts):
        return True
    return False if any(int(part[3]) > 12 for part in parts) else None


def moment(cell: Any, day_first: bool | None) -> pd.Timestamp:
    """A date and time on the clock as written, whatever its time zone."""
    return zoned_moment(cell, day_first).tz_localize(None)


def zoned_moment(cell: Any, day_first: bool | None) -> pd.Timestamp:
    if not looks_like_date(cell):
        raise ValueError(f"'{cell}' is not a date")
    if part := _DAY_MONTH.match(str(cell)):
        if day_first is None and int(part[1]) != int(part[3]):
            raise ValueError(
                f"'{cell}' is ambiguous: the day or the month may come first. Give the option "
                "day_first=true or day_first=false, or write dates as 2020-07-06"
            )
        day, month = (part[1], part[3]) if day_first else (part[3], part[1])
        year = part[4] if len(part[4]) == 4 else f"20{part[4]}"
        spelt = f"{year}-{month:0>2}-{day:0>2}{cell[part.end() :].replace(',', ' ')}"
        if int(month) > 12:
            raise ValueError(f"'{cell}' is not a date, or not in the order of the others")
    else:
        spelt = cell
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.Timestamp(spelt).round("s")
    except (ValueError, OverflowError):
        raise ValueError(f"'{cell}' is not a date") from None
