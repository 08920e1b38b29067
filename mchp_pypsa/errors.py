"""What can go wrong, in terms that a user can act on."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Real
from typing import Any


class InputError(ValueError):
    """A file, network or option is wrong. The message names it and the cause."""


class PluginError(InputError):
    """A plugin failed. `result` holds what the other rules found, if anything."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class InfeasibleError(RuntimeError):
    """No dispatch meets the market's constraints."""


class NoScheduleError(InfeasibleError):
    """A participant's own constraints conflict."""

    participant = ""


class SolverError(RuntimeError):
    """A solver gave no answer that can be trusted.

    If clearing found no dispatch, `result` may hold the convex hull's prices and bound on cost.
    """

    result: Any = None


class OutOfTimeError(SolverError):
    """The time limit passed before a step without which there is no result."""


class OutOfMemoryError(SolverError, MemoryError):
    """The machine's memory, or the process's share of it, ran out."""


@contextmanager
def within_memory() -> Iterator[None]:
    """Libraries report a failed allocation in many ways. Also works as a decorator."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except (MemoryError, RuntimeError, OSError) as error:
        words = ("bad_alloc", "Cannot allocate memory", "can't start new thread")
        if not isinstance(error, MemoryError) and not any(word in str(error) for word in words):
            raise
        raise OutOfMemoryError(
            "Out of memory. Take fewer snapshots at a time (as a study does), name fewer "
            "outages, or use a machine with more memory."
        ) from None


class MarketWarning(UserWarning):
    """The market was priced, with a caveat that the result's notices repeat."""


def printable(text: object) -> str:
    """Without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", str(text))


def listed(names: Iterable[object], most: int = 5) -> str:
    """The first few names, quoted, and a count of the rest."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def if_meant(name: object) -> str:
    """How to wave through what looks like a mistake."""
    return f"To price without it, give ignore=['{name}'] (--ignore '{name}')."


def check_number(name: str, value: Any, wanted: str, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be {wanted}, not {value!r}.")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    choices = list(known)
    close = get_close_matches(str(name), choices, n=1)
    hint = f"Did you mean '{close[0]}'? " if close else ""
    offer = f"Choose from {listed(choices, 12)}." if choices else "There is none to choose from."
    return InputError(f"Unknown {kind} '{name}'. {hint}{offer}")
