"""The two jobs of a market day. They need no disk, and so run on any worker."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import pypsa
import xarray as xr

from mchp_pypsa.built_market import BuiltMarket, build_market
from mchp_pypsa.errors import MarketWarning, PluginError
from mchp_pypsa.pipeline import Request, price_network
from mchp_pypsa.settlement.uplift import dispatch_values
from mchp_pypsa.settlement.variables import TABLES, dataset
from mchp_pypsa.solve.clock import time_limited
from mchp_pypsa.solve.threads import single_threaded


@dataclass(frozen=True)
class Job:
    horizon: int
    request: Request
    shares_cores: bool

    def clear(self, n: pypsa.Network) -> tuple[xr.Dataset, BuiltMarket | None]:
        """The day's dispatch. Without a look-ahead, also its market, which pricing then reuses."""
        request = self.request
        with self._running(), time_limited(request.seconds, "clearing") as clock:
            built = build_market(n, request.model, request.extra_functionality, clock)
            built.auction.clear(request.mip_gap, clock)
        values, labels = dispatch_values(built.auction), built.auction.market.labels
        tables = dataset({name: values[name] for name in TABLES if name in values})
        tables = tables.assign_coords(
            participant=list(labels.participants), branch=list(labels.branches)
        )
        if "component" in tables.dims:
            tables = tables.assign_coords(component=list(labels.components))
        tables.attrs = {name: values[name] for name in ("total_cost", "total_cost_lower_bound")}
        return tables.isel(snapshot=slice(self.horizon)), (
            built if len(n.snapshots) <= self.horizon else None
        )

    def price(self, n: pypsa.Network, built: BuiltMarket | None) -> xr.Dataset:
        """A plugin's failure is kept in `failure`, beside the other rules' results."""
        with self._running():
            try:
                return price_network(n, self.request, built and built.holding(n))
            except PluginError as error:
                if error.result is None:
                    raise
                return error.result.assign_attrs(failure=str(error))

    @contextmanager
    def _running(self) -> Iterator[None]:
        with single_threaded() if self.shares_cores else nullcontext(), warnings.catch_warnings():
            warnings.simplefilter("ignore", MarketWarning)
            yield
