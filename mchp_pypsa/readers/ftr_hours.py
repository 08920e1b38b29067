"""The hours in which a financial transmission right holds: its term and its time of use."""

from enum import IntFlag, auto

import numpy as np
import pandas as pd
from pandas.tseries import holiday

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables.sheets import Sheet
from mchp_pypsa.tables.times import Times


class Hours(IntFlag):
    WEEKDAY_PEAK = auto()
    WEEKEND_PEAK = auto()  # and on holidays
    NIGHT = auto()
    ALL = WEEKDAY_PEAK | WEEKEND_PEAK | NIGHT


_ALWAYS = dict.fromkeys(("", "all", "24h", "24hour", "24hours", "baseload"), Hours.ALL)
# MISO's off-peak includes weekends. ERCOT sells their days apart, so its off-peak is the nights.
CLASSES = _ALWAYS | {
    "peak": Hours.WEEKDAY_PEAK,
    "onpeak": Hours.WEEKDAY_PEAK,
    "offpeak": Hours.WEEKEND_PEAK | Hours.NIGHT,
}
TIMES_OF_USE = _ALWAYS | {
    "peakwd": Hours.WEEKDAY_PEAK,
    "peakwe": Hours.WEEKEND_PEAK,
    "offpeak": Hours.NIGHT,
}
PEAK_HOURS = range(6, 22)  # by the hour in which a snapshot begins
HOLIDAYS = (
    holiday.Holiday("New Year's Day", month=1, day=1, observance=holiday.sunday_to_monday),
    holiday.USMemorialDay,
    holiday.Holiday("Independence Day", month=7, day=4, observance=holiday.sunday_to_monday),
    holiday.USLaborDay,
    holiday.USThanksgivingDay,
    holiday.Holiday("Christmas Day", month=12, day=25, observance=holiday.sunday_to_monday),
)
LONGEST_TERM = pd.Timedelta(days=100 * 366)


def kinds_of_hour(times: pd.DatetimeIndex) -> Array:
    """One of the three kinds of `Hours` for each time."""
    days = times.normalize()
    holidays = [day for rule in HOLIDAYS for day in rule.dates(days.min(), days.max())]
    working = (times.dayofweek < 5) & ~days.isin(holidays)
    peak = np.where(working, Hours.WEEKDAY_PEAK, Hours.WEEKEND_PEAK)
    return np.where(times.hour.isin(PEAK_HOURS), peak, Hours.NIGHT)


class Terms:
    """The columns `start`, `end` and `snapshot`, as times or else as snapshots' positions."""

    def __init__(self, sheet: Sheet, columns: list[int | None], market: Times) -> None:
        self._sheet, snapshots = sheet, market.snapshots
        self._end_column = columns[1]
        self.notices: list[str] = []
        if isinstance(snapshots, pd.DatetimeIndex):
            self._order = snapshots.to_numpy()
            start, end, only = sheet.on_clock(market, *columns, exact=columns[2])
            self._start, self._only = pd.Series(start), pd.Series(only)
            self._end = self._through_whole_days(pd.Series(end), sheet.moments(*columns)[1], market)
        else:
            self._order = np.arange(len(snapshots))
            self._start, self._end, self._only = (self._positions(c, snapshots) for c in columns)
        backwards = (self._start > self._end).to_numpy()
        sheet.refuse(backwards, self._end_column, "'{}' is before the start")

    def holds(self) -> Array:
        """By snapshot and right. Both ends count."""
        when = self._order[:, None]
        within = ~(when < self._start.to_numpy()) & ~(when > self._end.to_numpy())
        return within & (self._only.isna().to_numpy() | (when == self._only.to_numpy()))

    def hours(self, classes: Array) -> Array:
        """By right: the hours of its class in its whole term. NaN if that has no two dates."""
        count = np.full(len(classes), np.nan)
        dated = (self._start.notna() & self._end.notna()).to_numpy()
        if self._order.dtype.kind != "M" or not dated.any():
            return count
        start, end = self._start[dated], self._end[dated]
        if end.max() - start.min() > LONGEST_TERM:
            return count
        times = pd.date_range(start.min().floor("h"), end.max(), freq="h")
        kinds = kinds_of_hour(times)
        first = times.searchsorted(start)
        last = end.to_numpy()
        count[dated] = 0.0
        for kind in Hours:
            passed = np.r_[0, np.cumsum(kinds == kind)]
            within = passed[times.searchsorted(last, side="right")] - passed[first]
            count[dated] += within * (classes[dated] & kind > 0)
        return count

    def _through_whole_days(self, end: pd.Series, written: pd.Index, market: Times) -> pd.Series:
        sheet, column = self._sheet, self._end_column
        whole = sheet.whole_days(column) & (written == written.normalize())
        stored = ~sheet.are_text(column)
        if (stored & whole).any() and (stored & ~whole).any():
            self.notices.append(
                f"{sheet.source}: an end at midnight is stored as a date, so it means that whole "
                "day. For the one moment, write it as text with the time 00:00."
            )
        return end.mask(whole, market.from_local(written + pd.Timedelta(days=1, seconds=-1)))

    def _positions(self, column: int | None, snapshots: pd.Index) -> pd.Series:
        texts = self._sheet.texts(column)
        found = pd.Series(snapshots.astype(str).get_indexer(texts))
        cause = "'{}' is not a snapshot. Dates need a network whose snapshots are dates"
        self._sheet.refuse((found < 0).to_numpy() & (texts != ""), column, cause)
        return found.where(found >= 0)
