"""Snapshots as instants. PyPSA's have no time zone, so the offsets from UTC are kept beside them.

`utc_offset`, in a network's `meta` and a result's `attrs`, is that of the snapshots, such as
"+01:00" or "+01:00, +02:00 from 2030-03-31T03:00:00". Where they run on evenly through a change of
the clock, `local_utc_offset` is the clock's own.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError

OFFSET, LOCAL = "utc_offset", "local_utc_offset"
NO_OFFSET = (
    "has an offset from UTC, but the network's snapshots have none. Write both with offsets or "
    "both without, or give the snapshots theirs, as in n.meta['utc_offset'] = '+01:00'"
)
_STEP = re.compile(r"\s*([-+])(\d\d):(\d\d)(?: from (\S+))?\s*")


class Times:
    """A market's snapshots, and if it says so, which instants they are."""

    def __init__(self, snapshots: pd.Index, stated: Mapping[Any, Any] | None = None) -> None:
        self.snapshots = snapshots
        given = stated if stated and isinstance(snapshots, pd.DatetimeIndex) else {}
        self.stated = {name: str(given[name]) for name in (OFFSET, LOCAL) if given.get(name)}
        self.are_instants = OFFSET in self.stated
        self.local = snapshots  # what the clock shows
        if self.are_instants:
            self._utc = snapshots - _offsets(self.stated[OFFSET], snapshots)
            local = self.stated.get(LOCAL, self.stated[OFFSET])
            self.local = self._utc + _offsets(local, snapshots)

    @property
    def recorded(self) -> dict[str, str]:
        """For a result's `attrs`. An empty offset says that the snapshots have none."""
        return {OFFSET: "", **self.stated}

    def from_utc(self, moments: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """On the snapshots' clock."""
        return self._shifted(moments, self._utc)

    def from_local(self, moments: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return self._shifted(moments, self.local) if LOCAL in self.stated else moments

    def from_market(self, other: "Times", what: str) -> pd.Index:
        """Another market's snapshots, on the clock of these. `what` names the two."""
        if self.are_instants != other.are_instants and all(
            isinstance(each.snapshots, pd.DatetimeIndex) for each in (self, other)
        ):
            raise InputError(
                f"Of {what}, only one says how far its snapshots are from UTC. Write both with "
                "offsets or both without, or set n.meta['utc_offset'], for example to '+01:00'."
            )
        if self.are_instants and other.are_instants:
            return self.from_utc(other._utc)
        return other.snapshots

    def _shifted(self, moments: pd.DatetimeIndex, clock: pd.Index) -> pd.DatetimeIndex:
        """By as much as the latest snapshot up to each is from that clock."""
        order = np.argsort(self.snapshots)
        shown = np.maximum.accumulate(clock.to_numpy()[order])
        latest = order[(np.searchsorted(shown, moments.to_numpy(), "right") - 1).clip(min=0)]
        return moments + (self.snapshots - clock)[latest]


def as_written(moments: Sequence[pd.Timestamp]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex([each.tz_localize(None) for each in moments])


def in_utc(moments: Sequence[pd.Timestamp]) -> pd.DatetimeIndex:
    """NaT for one without an offset."""
    return pd.DatetimeIndex([each.tz_convert(None) if each.tzinfo else pd.NaT for each in moments])


def as_snapshots(
    moments: Sequence[pd.Timestamp], evenly: bool
) -> tuple[pd.DatetimeIndex, dict[str, str]]:
    """A label for each, and what `Times` needs. With `evenly`, their spacing is their length.

    They stay as written, unless a change of the clock repeats a time or hides their even spacing.
    Then all take the first one's offset. Raises ValueError if only some have an offset.
    """
    written, utc = as_written(moments), in_utc(moments)
    if utc.isna().all():
        return written, {}
    if (utc.isna() != written.isna()).any():
        raise ValueError("some times have an offset from UTC, and others have none")
    clocks = pd.DataFrame({"utc": utc, "written": written}).dropna().drop_duplicates()
    clocks = clocks.sort_values("utc", kind="stable")
    offsets = clocks.written - clocks.utc
    in_step = (clocks.diff()[1:] > pd.Timedelta(0)).all(axis=None)
    is_even = evenly and clocks.utc.diff().nunique() == 1
    if offsets.nunique() == 1 or (in_step and not is_even):
        return written, {OFFSET: _text(clocks.written, offsets)}
    first, once = offsets.iloc[0], ~clocks.utc.duplicated()
    steady = clocks.utc[once] + first
    return utc + first, {
        OFFSET: _text(steady[:1], offsets[:1]),
        LOCAL: _text(steady, offsets[once]),
    }


def _text(snapshots: pd.Series, offsets: pd.Series) -> str:
    steps: list[str] = []
    changes = offsets != offsets.shift()
    for snapshot, offset in zip(snapshots[changes], offsets[changes]):
        hours, minutes = divmod(round(abs(offset.total_seconds()) / 60), 60)
        step = f"{'-' if offset < pd.Timedelta(0) else '+'}{hours:02}:{minutes:02}"
        steps.append(f"{step} from {snapshot.isoformat()}" if steps else step)
    return ", ".join(steps)


def _offsets(text: str, snapshots: pd.Index) -> pd.TimedeltaIndex:
    minutes = np.zeros(len(snapshots))
    for step in text.split(","):
        found = _STEP.fullmatch(step)
        begins = pd.to_datetime((found and found[4]) or snapshots.min(), errors="coerce")
        if not found or pd.isna(begins) or begins.tzinfo:
            raise InputError(f"{OFFSET} must be such as '+01:00', not '{text}'.")
        minutes[snapshots >= begins] = int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3]))
    return pd.to_timedelta(minutes, "min")
