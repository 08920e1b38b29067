"""One rule's part of one scenario of a result, as plain arrays, and the calendar that sums them."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.arrays import Array, picking

EARLIER = "earlier_"  # begins the names of the earlier market's tables in a later result


class Periods:
    """A grouping of the snapshots, or of finer periods."""

    def __init__(self, number: Array, hours: Array) -> None:
        self.number = number
        self.count = int(number.max()) + 1
        self._sums = picking(number, self.count).T
        self.hours = self.total(hours)
        self._shares = hours / self.hours[number]

    def total(self, table: Array) -> Array:
        flat = self._sums @ table.reshape(len(table), -1).astype(float)
        return flat.reshape(self.count, *table.shape[1:])

    def spread(self, table: Array) -> Array:
        """Each period's values, shared among its members by their hours."""
        return table[self.number] * self._shares.reshape(-1, *[1] * (table.ndim - 1))


class Calendar:
    """A window is priced as one market, and an operating day is billed as one.

    They are the same in a market that follows none. In a later market, the operating days are the
    earlier market's. A slot is the part of one window that lies in one operating day.
    """

    def __init__(self, result: xr.Dataset, hours: Array) -> None:
        begins = np.repeat(result["snapshot"].values[:1], len(hours))
        if "snapshot_day" in result.coords:
            begins = result["snapshot_day"].values
        window, windows = pd.factorize(begins)
        if "day" in result.coords and not np.array_equal(windows, np.ravel(result["day"])):
            raise InputError(
                "The study's days and snapshots do not match. To take some days, select their "
                "snapshots too: study.sel(day=days, snapshot=study.snapshot_day.isin(days))."
            )
        if "operating_day" in result.coords:
            begins = result["operating_day"].values
        day, self.day_labels = pd.factorize(begins)
        _, first, slot = np.unique(
            window * len(self.day_labels) + day, return_index=True, return_inverse=True
        )
        self.windows, self.days, self.slots = (Periods(each, hours) for each in (window, day, slot))
        self.slots_by_window = Periods(window[first], self.slots.hours)
        self.slots_by_day = Periods(day[first], self.slots.hours)


class Books:
    """Tables begin with the snapshots, or else with the windows, even where there is only one."""

    def __init__(self, result: xr.Dataset, at: dict[str, int]) -> None:
        self.result, self.at = result, at
        self.rule = str(self.labels("rule").item())
        self.is_later = "position_value" in result
        self.at_cost = "undelivered" in result  # whether deviations are paid at their cost
        self.hours = np.nan_to_num(self.raw("weighting"), nan=1.0)  # which a failed window lacks
        self.calendar = Calendar(result, self.hours)
        self.failed = np.isnan(self.raw("dual_value"))  # by window
        # By window: a study's labels are those of all its days and scenarios.
        self.has_participant = ~np.isnan(self.raw("uplift"))
        self.has_payer = self.calendar.windows.total(~np.isnan(self.raw("withdrawal"))) > 0
        self.is_real = ~self.labels("is_penalty").astype(bool)
        # By payer: its number as a participant, or -1 for a fixed load.
        self.bid = result.indexes["participant"].get_indexer(result.indexes["payer"])

    def labels(self, name: str) -> Array:
        return self._variable(name).values

    def raw(self, name: str) -> Array:
        variable = self._variable(name)
        if not {"snapshot", "day"} & set(variable.dims):
            variable = variable.set_dims(("day", *variable.dims))
        return variable.transpose("snapshot", "day", "item", ..., missing_dims="ignore").values

    def _variable(self, name: str) -> xr.Variable:
        if name not in self.result.variables:
            raise InputError(f"The result lacks the variable '{name}', which its ledger needs.")
        return self.result.variables[name].isel(self.at, missing_dims="ignore")

    def table(self, name: str) -> Array:
        """With zero for a label that the day lacks, and for a day that failed."""
        values = self.raw(name)
        return np.where(np.isnan(values), 0.0, values)

    def if_known(self, name: str) -> Array:
        """The same by participant, but NaN where a result of an earlier release does not say."""
        has = self.has_participant & self.is_real
        if "snapshot" in self.result.variables[name].dims:
            has = has[self.calendar.windows.number]
        return np.where(has, self.raw(name), 0.0)

    def own_profit(self) -> Array:
        """By (snapshot, participant): at this market's prices, on its whole schedule."""
        return (self.table("receipts").sum(axis=1) - self.table("snapshot_cost")) * self.is_real


def all_books(result: xr.Dataset) -> Iterator[Books]:
    """Scenario by scenario, and within each rule by rule."""
    if "dispatch" not in result:
        raise InputError("The result has no payments, since the market was not cleared.")
    dims = [dim for dim in ("scenario", "rule") if dim in result.dims]
    for at in product(*(range(result.sizes[dim]) for dim in dims)):
        yield Books(result, dict(zip(dims, at)))
