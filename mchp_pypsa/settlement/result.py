"""Assembling the result Dataset."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.errors import SolverError
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.market.ftr_portfolio import Portfolio
from mchp_pypsa.market.market import Market, Responses
from mchp_pypsa.plugin.prices import DualPrices
from mchp_pypsa.settlement.certificate import certificate
from mchp_pypsa.settlement.curves import curves
from mchp_pypsa.settlement.grid.binding import binding_limits, binding_list
from mchp_pypsa.settlement.grid.congestion import Congestion
from mchp_pypsa.settlement.grid.feasibility import feasibility
from mchp_pypsa.settlement.grid.rights import coordinates, settled_rights
from mchp_pypsa.settlement.grid.zones import net_positions, point_coordinates
from mchp_pypsa.settlement.held_back import held_back_list
from mchp_pypsa.settlement.optimum import optimal_uplift
from mchp_pypsa.settlement.parties import with_parties
from mchp_pypsa.settlement.penalties import penalty_values
from mchp_pypsa.settlement.receipts import port_coordinates, ports, product_item, receipts
from mchp_pypsa.settlement.reserves import (
    interface_values,
    offer_coordinates,
    product_values,
    shared_values,
)
from mchp_pypsa.settlement.runs import run_values
from mchp_pypsa.settlement.uplift import dispatch_values, indifferent, rule_values
from mchp_pypsa.settlement.variables import FORMAT_VERSION, dataset, text
from mchp_pypsa.solve.auction import Auction

PACKAGES = ("mchp-pypsa", "pypsa", "linopy", "highspy", "numba", "xarray")


class Settlement:
    """Collects the rules' outcomes, and makes one Dataset of them."""

    def __init__(
        self,
        source: Formulation,
        auction: Auction,
        rights: Portfolio | None,
        reference_bus: str | None,
    ) -> None:
        self._source, self._auction, self._rights = source, auction, rights
        self._congestion = Congestion(source.network, auction.own.grid, reference_bus)
        self.outcomes: dict[str, DualPrices] = {}
        self.values: dict[str, dict[str, Any]] = {}
        self.notices: list[str] = []
        self._items: list[str] = []
        self._binding: dict[str, pd.DataFrame] = {}
        self._shared: dict[str, Any] = {"flow_limit": self._congestion.flow_limit()}
        if rights is not None:
            self.notices += rights.notices
            self._shared["ftr_mw"] = rights.mw
            self._shared["ftr_purchase_cost"] = rights.mw * rights.purchase_price
            with self._optional("The rights were not tested for feasibility"):
                tested, notices = feasibility(rights, self._congestion)
                self._shared |= tested
                self.notices += notices

    def add(self, rule: str, outcome: DualPrices, own: Responses | None = None) -> dict[str, Any]:
        """`own` is the best under own constraints, if the caller has it."""
        auction, market = self._auction, self._auction.market
        x = None if auction.cleared is None else auction.cleared.x
        values = rule_values(auction, outcome, own)
        most_rent = None
        with self._optional(f"{rule}: the branches' shadow prices are NaN"):
            most_rent = self._congestion.grid.maximum_rent(outcome.duals)
        if most_rent is not None:
            self._binding[rule] = binding_limits(self._congestion.grid.limits, most_rent)
        values |= self._congestion.rule_values(outcome.duals, most_rent, x)
        values |= product_values(self._source, market, outcome.duals, x)
        values |= interface_values(self._source, market, self._binding.get(rule), x)
        with self._optional(f"{rule}: who sets each price is not known, so sets_price is missing"):
            values["sets_price"] = indifferent(market, outcome)
        if x is not None:
            if self._rights is not None:
                rent = values["congestion_rent"].sum()
                values |= settled_rights(self._rights, values["price"], market.hours, rent)
            paid = receipts(market, outcome.duals, x)
            self._items, values["receipts"] = list(paid), np.stack(list(paid.values()), axis=1)
            if "product_price" in values:
                by_product = (paid[product_item(each)] for each in market.labels.products)
                values["reserve_revenue"] = [table.sum(axis=0) for table in by_product]
        self.outcomes[rule] = outcome
        self.values[rule] = values
        return values

    @contextmanager
    def _optional(self, loss: str) -> Iterator[None]:
        """An extra that the solver fails on costs a notice, and not the result."""
        try:
            yield
        except SolverError as error:
            self.notices.append(f"{loss}. {error}")

    def result(self, attributes: dict[str, Any], cut_short: bool, solver: str) -> xr.Dataset:
        """`solver` is the package that clearing used."""
        auction, market = self._auction, self._auction.market
        labels = market.labels
        shared = dispatch_values(auction) | self._shared
        x = None if auction.cleared is None else auction.cleared.x
        shared |= shared_values(self._source, market, x)
        shared["time_limit_reached"] = cut_short
        if (chosen := auction.cleared) and chosen.by_plugin:
            least = auction.least_cost
            bound = max(chosen.lower_bound, min(least.lower, chosen.cost))
            shared["cost_above_optimum"] = (chosen.cost - least.upper) * market.scale.money
            shared["clearing_lower_bound"] = bound * market.scale.money
        if auction.cleared is not None:
            shared |= penalty_values(market, auction.cleared.x)
            shared |= run_values(self._source, market)
            if len((found := ports(market, auction.cleared.x)).bus):
                shared["port_injection"] = found.injection
            shared["net_position"] = net_positions(market, auction.cleared.x)
            for rule, values in self.values.items():  # now, since any rule may raise the bound
                values |= optimal_uplift(auction, self.outcomes[rule], values)
        limits = [each.limit_proved for each in self.outcomes.values()]
        if any(proved is not None for proved in limits):
            shared["limit_proved"] = False not in limits
        by_rule = [dataset(values, market) for values in self.values.values()]
        in_all = [name for name in by_rule[0] if all(name in each for each in by_rule)]
        places = _coordinates(self._source.network, market)
        parts = [
            xr.concat([each[in_all] for each in by_rule], "rule"),
            dataset(shared, market),
            certificate(market, self.outcomes),
            binding_list(self._binding, places["snapshot"], places["branch"]),
            held_back_list(market, self.outcomes, places["snapshot"]),
        ]
        if len(labels.buses) == 1:
            parts.append(curves(self._source, shared["load"][:, 0]))
        result = xr.merge(parts, compat="override")
        optional = {"item": self._items, "component": labels.components, "order": labels.orders}
        optional |= {"product": labels.products, "interface": self._source.interfaces.names}
        optional |= {axis.name: axis for *_, axis in market.penalties if axis is not None}
        for rows in market.row_kinds:
            optional |= {dim: names for dim, names in rows.axes.items() if dim not in places}
        result = result.assign_coords(
            rule=text(self.values),
            **places,
            **point_coordinates(self._source.network, market),
            **{dim: text(names) for dim, names in optional.items() if dim in result.dims},
            **({} if self._rights is None else coordinates(self._rights)),
        )
        if auction.cleared is not None:
            sheds_by_load = attributes["options"]["value_of_lost_load"] is None
            result = with_parties(result, self._source.network, market, sheds_by_load)
        if "port" in result.dims:
            result = result.assign_coords(port_coordinates(self._source.network, market, found))
        if "offer" in result.dims:
            result = result.assign_coords(offer_coordinates(self._source, market))
        if "component" in result.dims:
            owners = text(labels.participants[labels.owners])
            result = result.assign_coords(component_participant=("component", owners))
        if "order" in result.dims:
            owners = np.zeros(len(labels.orders), int)
            owners[market.order[market.order >= 0]] = market.owner[market.order >= 0]
            result = result.assign_coords(
                order_participant=("order", text(labels.participants[owners]))
            )
        versions = {package: version(package) for package in PACKAGES}
        with suppress(PackageNotFoundError, ValueError):  # a solver may be a program by itself
            versions[solver] = version(solver)
        result.attrs = {"format_version": FORMAT_VERSION, "versions": json.dumps(versions)}
        for name, value in attributes.items():
            result.attrs[name] = (
                value if isinstance(value, str) else json.dumps(value, default=_plain)
            )
        return result


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _coordinates(n: pypsa.Network, market: Market) -> dict[str, Any]:
    def attribute(components: pd.Index, *names: str) -> Any:
        """The first of the attributes that each component has."""
        found = pd.Series("", components, dtype=object)
        for component in n.components:
            for name in [name for name in names if name in component.static][:1]:
                found.update(component.static[name].add_prefix(f"{component.name}:"))
        return text(found)

    labels, snapshots = market.labels, market.labels.snapshots
    buses = n.c["Bus"].static.loc[labels.buses]
    place = attribute(labels.participants, "bus", "bus0")
    cells = market.coupling[: market.balances].tocoo()
    first = np.full(
        market.block_count, len(buses)
    )  # of several components, the first bus traded at
    np.minimum.at(first, market.owner[cells.col], cells.row % len(buses))
    place = np.where(market.grouped[:-1], text([*labels.buses, ""])[first[:-1]], place)
    return {
        "snapshot": snapshots.to_numpy() if snapshots.dtype.kind in "iufM" else text(snapshots),
        "bus": text(labels.buses),
        "participant": text(labels.participants),
        "branch": text(labels.branches),
        "carrier": ("participant", text(labels.carriers)),
        "participant_bus": ("participant", place),
        "bus0": ("branch", attribute(labels.branches, "bus0")),
        "bus1": ("branch", attribute(labels.branches, "bus1")),
        "x": ("bus", buses.x.to_numpy(float)),
        "y": ("bus", buses.y.to_numpy(float)),
    }
