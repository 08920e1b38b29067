"""A study's notices: each kind once, however many days raise it."""

import re
from collections.abc import Iterable

MOST_KINDS = 50  # from the days
_FIGURE = re.compile(r"(?<= )\d[\d,]*\.\d+")  # a sum of money or a gap, and no part of a name


class Notices:
    def __init__(self, own: Iterable[str]) -> None:
        """The study's `own` notices, such as the days that failed, are all kept."""
        self._own = dict.fromkeys(own)
        self._by_kind: dict[str, dict[str, None]] = {}

    def add(self, notices: Iterable[str]) -> None:
        """Those that differ only in their figures are of one kind."""
        for notice in notices:
            if notice not in self._own:
                self._by_kind.setdefault(_FIGURE.sub("#", notice), {})[notice] = None

    def text(self) -> str:
        lines = list(self._own)
        kinds = list(self._by_kind.values())
        for first, *others in kinds[:MOST_KINDS]:
            more = " Other days have this notice with other figures: see the days' files."
            lines.append(first + more * bool(others))
        if len(kinds) > MOST_KINDS:
            lines.append(
                f"Further notices, {len(kinds) - MOST_KINDS} in all, are in the days' files."
            )
        return "\n".join(lines)
