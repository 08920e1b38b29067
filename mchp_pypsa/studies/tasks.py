"""The two jobs of a market day. They need no disk, and so run on any worker."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, fields
from typing import Any

import pypsa
import xarray as xr

from mchp_pypsa.api import price
from mchp_pypsa.errors import MarketWarning, PluginError
from mchp_pypsa.formulation.model import ModelOptions
from mchp_pypsa.hookspecs import Rule
from mchp_pypsa.opening import model_options, open_market, start_clock
from mchp_pypsa.settlement.uplift import dispatch_values
from mchp_pypsa.settlement.variables import READINGS, dataset
from mchp_pypsa.solve.threads import single_threaded


@dataclass(frozen=True)
class Job:
    horizon: int
    rules: list[str | Rule]
    options: dict[str, Any]  # for `price`
    shares_cores: bool

    def clear(self, n: pypsa.Network) -> xr.Dataset:
        """The dispatch of the day, without its look-ahead."""
        given = {
            f.name: self.options[f.name] for f in fields(ModelOptions) if f.name in self.options
        }
        clock = start_clock(self.options.get("time_limit")).share(1, "clearing")
        with self._running():
            opened = open_market(
                n, model_options(**given), self.options.get("extra_functionality"), clock
            )
            opened.case.clear(self.options["mip_gap"], clock)
        values, labels = dispatch_values(opened.case), opened.case.market.labels
        tables = dataset({name: values[name] for name in (*READINGS, "flow") if name in values})
        tables = tables.assign_coords(
            participant=list(labels.participants), branch=list(labels.branches)
        )
        tables.attrs = {name: values[name] for name in ("total_cost", "total_cost_lower_bound")}
        return tables.isel(snapshot=slice(self.horizon))

    def price(self, n: pypsa.Network) -> xr.Dataset:
        """A plugin's failure is kept in `failure`, beside the other rules' results."""
        with self._running():
            try:
                return price(n, self.rules, **self.options)
            except PluginError as error:
                if error.result is None:
                    raise
                return error.result.assign_attrs(failure=str(error))

    @contextmanager
    def _running(self) -> Iterator[None]:
        with single_threaded() if self.shares_cores else nullcontext(), warnings.catch_warnings():
            warnings.simplefilter("ignore", MarketWarning)
            yield
