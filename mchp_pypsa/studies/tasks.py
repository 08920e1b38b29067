"""The two jobs of a market day. They need no disk, and so run on any worker."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pypsa
import xarray as xr

from mchp_pypsa.built_market import BuiltMarket
from mchp_pypsa.errors import MarketWarning, PluginError
from mchp_pypsa.later.columns import keep_to_positions
from mchp_pypsa.later.storage import with_levels
from mchp_pypsa.later.windows import Window, keeping_to
from mchp_pypsa.market.ftr_portfolio import Portfolio
from mchp_pypsa.pipeline import CUT_SHORT, EarlierClearing, Request, price_network
from mchp_pypsa.runtime.clock import time_limited, watching_time
from mchp_pypsa.runtime.progress import recording_stages
from mchp_pypsa.runtime.threads import repeatable_sums, single_threaded
from mchp_pypsa.settlement.uplift import dispatch_values
from mchp_pypsa.settlement.variables import INPUTS, MARKET, STAGES, TABLES, dataset, stage_times
from mchp_pypsa.studies import identity

FINDINGS = ("total_cost", "total_cost_lower_bound", "cheapest_cost", "clearing_lower_bound")


@dataclass(frozen=True)
class Job:
    horizon: int
    request: Request
    shares_cores: bool

    def clear(
        self, n: pypsa.Network, window: Window | None = None
    ) -> tuple[xr.Dataset, BuiltMarket | None]:
        """The day's dispatch. Without a look-ahead, also its market, which pricing then reuses."""
        request = self.request
        stage_seconds: dict[str, float] = {}
        markets: list[str] = []

        def cleared(network: pypsa.Network, notices: list[str]) -> tuple[BuiltMarket, list[str]]:
            """With the notices of clearing apart from those of building."""
            built = request.build(network)
            markets.append(identity.of_market(built, window))
            before = len(built.notices)
            with built.naming_conflicts():
                built.clear(request.clearing, request.mip_gap, request.solver, clock)
            if window and not request.clearing:
                keep_to_positions(built.auction, window.positions, clock)
            built.notices, notices = built.notices[:before], notices + built.notices[before:]
            return built, notices

        with (
            self._running(),
            time_limited(request.seconds) as clock,
            watching_time() as cut_short,
            recording_stages(stage_seconds),
        ):
            built, notices = (
                keeping_to(window, n, request.build, cleared) if window else cleared(n, [])
            )
            values = dispatch_values(built.auction)
        labels = built.auction.market.labels
        tables = dataset({name: values[name] for name in TABLES if name in values})
        tables = tables.assign_coords(
            participant=list(labels.participants), branch=list(labels.branches)
        )
        for dim, names in (("component", labels.components), ("product", labels.products)):
            if dim in tables.dims:
                tables = tables.assign_coords({dim: list(names)})
        whole = len(n.snapshots) <= self.horizon  # else what clearing proved is not about the day
        tables.attrs.update(built.findings() if whole else {})
        tables.attrs["notices"] = "\n".join(notices + [CUT_SHORT] * cut_short.is_set())
        tables.attrs |= {INPUTS: identity.of_inputs(n, window), MARKET: markets[0]}
        tables.attrs[STAGES] = stage_times(stage_seconds)
        return tables.isel(snapshot=slice(self.horizon)), built if whole else None

    def market(self, n: pypsa.Network, window: Window | None) -> str:
        """The digest of the market that `clear` would begin with."""
        with self._running():
            built = self.request.build(with_levels(n, window.levels) if window else n)
        return identity.of_market(built, window)

    def price(
        self,
        n: pypsa.Network,
        built: BuiltMarket | None,
        clearing: dict[str, Any],
        rights: Portfolio | None,
        positions: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """`clearing` holds the attributes that `clear` gave.

        A plugin's failure is kept in `failure`, beside the other rules' results.
        """
        findings = {name: clearing[name] for name in FINDINGS if name in clearing}
        notices = clearing.get("notices", "").splitlines()
        earlier = EarlierClearing(findings, notices, json.loads(clearing.get(STAGES, "{}")), built)
        with self._running():
            try:
                return price_network(
                    n, replace(self.request, ftrs=rights, after=positions), earlier
                )
            except PluginError as error:
                if error.result is None:
                    raise
                return error.result.assign_attrs(failure=str(error))

    @contextmanager
    def _running(self) -> Iterator[None]:
        cores = single_threaded() if self.shares_cores else nullcontext()
        with cores, repeatable_sums(), warnings.catch_warnings():
            warnings.simplefilter("ignore", MarketWarning)
            yield
