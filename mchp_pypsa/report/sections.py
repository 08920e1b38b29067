"""What there is to show of a result, in order. The terminal and the page both render this list."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import xarray as xr

from mchp_pypsa.market.tolerances import HALF_CENT
from mchp_pypsa.report import bills, figures, reserves, saving, study_figures, summary
from mchp_pypsa.report.comparison import LABELS, comparison, mean_price, rounded, shown, summed
from mchp_pypsa.report.limits import limits_in_words
from mchp_pypsa.settlement.money.side_payments import recorded

FEW_ROWS = 12
MOST_LIMITS = 30
MOST_BUSES = 8  # in the menu of price series
MOST_MAP_PRICES = 200_000  # over all snapshots that the map offers: some 6 MB of page
LEAD = ("consumer_cost", "side_payments", "earlier_total_uplift", "total_uplift")
OF_GRID = (
    *("congestion_rent", "earlier_rent", "later_rent", "consumer_cost_less_rent", "ftr_uplift"),
    *("ftr_payout", "ftr_shortfall", "monthly_ftr_shortfall", "ftr_funding_ratio"),
)
SUMS_TO_ZERO = "Receipts are positive. Each column sums to zero."


class Detail(IntEnum):
    """A reader who asks for one level sees those before it too."""

    BRIEF, VERBOSE, PAGE = range(3)


@dataclass
class Table:
    title: str
    values: pd.DataFrame  # numbers, or text that is ready
    corner: str = ""
    kind: str = ""  # "price" for prices, which are rounded otherwise than money
    long: bool = False  # Then the page lets it be sorted, and the terminal shows the first rows.
    name: str = ""  # by which the page's script finds it

    @property
    def cells(self) -> pd.DataFrame:
        return rounded(self.values, self.kind)


@dataclass
class Plot:
    """Only the page draws these."""

    label: str  # of its menu
    choices: dict[str, go.Figure]
    snapshots: dict[str, list[Any]] = field(default_factory=dict)  # what changes in each trace


@dataclass
class Note:
    text: str
    style: str = ""  # "warning" or "legend"


Part = Table | Plot | Note


@dataclass
class Section:
    title: str
    parts: list[Part]


def sections(
    result: xr.Dataset,
    detail: Detail,
    groups: Sequence[str] = (),
    rule_name: Callable[[str], str] = str,
) -> Iterator[Section]:
    """`groups` are those by which to sum the ledger, such as "owner"."""
    report = _Report(result, detail, rule_name)
    contents: list[tuple[str, Detail, Callable[[], Iterator[Part]]]] = [
        ("", Detail.BRIEF, report.lead),
        ("What the modified rule saves, and why", Detail.BRIEF, report.saving),
        (
            f"Uplift by {'window' if 'hedge' in result else 'day'}",
            Detail.PAGE,
            report.uplift_by_day,
        ),
        ("Prices", Detail.BRIEF, report.prices),
        ("Supply and demand", Detail.PAGE, report.curves),
        ("Prices and congestion on the grid", Detail.PAGE, report.grid_map),
        ("Reserves", Detail.BRIEF, report.reserves),
    ]
    if "dispatch" in result:
        contents += [
            ("Commitment", Detail.PAGE, report.commitment),
            ("Side payments", Detail.BRIEF, report.side_payments),
            ("Uplift", Detail.VERBOSE, report.uplifts),
            ("Congestion and FTRs", Detail.BRIEF, report.congestion),
            ("Interfaces", Detail.PAGE, report.interfaces),
            ("Who pays and who is paid", Detail.BRIEF, report.statement),
            ("Who gains", Detail.PAGE, report.gains),
            ("What consumers are charged", Detail.PAGE, report.charges),
            *((f"By {by}", Detail.BRIEF, partial(report.groups, by)) for by in groups),
        ]
    contents.append(("Further figures", Detail.VERBOSE, report.further_figures))
    for title, least, parts in contents:
        if detail >= least and (found := list(parts())):
            yield Section(title, found)


class _Report:
    def __init__(self, result: xr.Dataset, detail: Detail, rule_name: Callable[[str], str]) -> None:
        self._result, self._rule_name = result, rule_name
        self._is_page, self._is_study = detail == Detail.PAGE, "day" in result.dims
        self._scenarios = list(result["scenario"].values) if "scenario" in result.dims else [None]
        self._over_all = ", over all scenarios" if "scenario" in result.dims else ""
        self._figures = comparison(result)
        self._labels = dict(LABELS)
        if "hedge" in result:
            self._labels["total_uplift"] = "Uplift in the later market"

    def _figure_tables(self, names: Sequence[str]) -> Iterator[Part]:
        """A table for each scenario, and what its rows mean."""
        names = [name for name in names if name in self._figures]
        for scenario in self._scenarios if names else ():
            table = self._figures if scenario is None else self._figures.loc[scenario]
            cells = pd.DataFrame({name: rounded(table[name], name) for name in names})
            yield Table(
                "" if scenario is None else f"Scenario {scenario}", cells.T.rename(self._labels)
            )
        if meanings := [name for name in names if name in summary.MEANINGS]:
            lines = (f"{self._labels[name]}: {summary.MEANINGS[name]}." for name in meanings)
            yield Note("\n".join(lines), "legend")

    def _for_each_scenario(self, draw: Callable[..., go.Figure]) -> Plot:
        choices = {name or "": draw(self._result, scenario=name) for name in self._scenarios}
        return Plot("Scenario", choices)

    def _rules(self, rules: Any) -> str:
        return summary.together([self._rule_name(str(rule)) for rule in rules])

    def lead(self) -> Iterator[Part]:
        table, result = self._figures, self._result
        names = list(LEAD) if "dispatch" in result else ["mean_price"]
        if not table["converged"].all():
            names.append(summary.BOUND)
        if "unfunded" in table and (table["unfunded"].abs() >= HALF_CENT).any():
            names.append("unfunded")
        yield from self._figure_tables(names)
        if "dispatch" in result:
            kinds = pd.Series(recorded(result))
            for kind in kinds.unique():
                under = (
                    f" under {self._rules(kinds.index[kinds == kind])}"
                    if kinds.nunique() > 1
                    else ""
                )
                netted = (
                    ", netted over both markets" if "hedge" in result and kind != "none" else ""
                )
                yield Note(f"Paid on the side{under}: {summary.PAID[kind]}{netted}.", "legend")
        by_rule = table.groupby("rule", sort=False)
        missing = by_rule["dual_value"].agg(lambda each: each.isna().any())
        stopped = ~by_rule["converged"].all() & ~missing
        if missing.any():
            rules = self._rules(missing.index[missing])
            yield Note(f"Days are missing under {rules}, so there are no totals.", "warning")
        if stopped.any():
            yield Note(
                f"{self._rules(stopped.index[stopped])} stopped early, so these figures are not "
                "final. The least uplift lies between the bound and the total.",
                "warning",
            )
        yield Note(summary.clearing(result))

    def saving(self) -> Iterator[Part]:
        if not saving.has_saving(self._result):
            return
        overall = " That is over all scenarios." if self._over_all else ""
        yield Note(saving.where_it_goes(self._result) + overall)
        if self._is_page and len(table := saving.owed_less(self._result)):
            title = "The uplift of each participant that has less, or is held back"
            table = table.rename(columns={"why": "What holds it back"})
            yield Table(title, table, "Participant", name="held-back")

    def uplift_by_day(self) -> Iterator[Part]:
        if self._is_study and self._result.sizes["day"] > 1:
            yield Note("An open marker shows where the rule did not converge.")
            yield self._for_each_scenario(study_figures.uplift_by_day)

    def prices(self) -> Iterator[Part]:
        result = self._result
        if not self._is_page:
            for scenario in self._scenarios:
                part = result if scenario is None else result.sel(scenario=scenario)
                yield from _price_tables(part, "" if scenario is None else f", in {scenario}")
            return
        if result.sizes["bus"] > 1:
            yield Note("The mean over buses is weighted by fixed load.")
        if self._is_study:
            yield self._for_each_scenario(figures.prices)
            yield self._for_each_scenario(study_figures.price_duration)
            return
        choices = {"Mean over buses": figures.prices(result)}
        if result.sizes["bus"] > 1 and result.sizes["snapshot"] > 1:
            apart = abs(result["price_congestion"]).sum(("rule", "snapshot")).to_series()
            for bus in apart.nlargest(MOST_BUSES).index:
                choices[f"Bus {bus}"] = figures.prices(result, bus)
        yield Plot("Where", choices)

    def curves(self) -> Iterator[Part]:
        result = self._result
        if "step" in result.dims:
            when = result.indexes["snapshot"][int(result["curve_mw"].attrs["snapshot_number"])]
            yield Note(
                f"In snapshot {when}. A hull spreads no-load and start-up costs over output. "
                "Ramps, minimum times and storage are left out, so prices need not lie at a "
                "crossing."
            )
            yield Plot("", {"": figures.curves(result)})

    def grid_map(self) -> Iterator[Part]:
        from mchp_pypsa.report.grid_map import GridMap, positions  # networkx is slow to import

        result = self._result
        if self._is_study or result.sizes["bus"] == 1:
            return
        grid, snapshots = GridMap(result), result.indexes["snapshot"]
        rules = list(result["rule"].values)[::-1]
        places = result.sizes["bus"] + result.sizes.get("point", 0)
        room = max(MOST_MAP_PRICES // (len(rules) * places), 1) if len(snapshots) > 1 else 0
        spread = np.ptp(result["price"].values, axis=2).max(axis=0)
        said = ["Mean prices over the chosen snapshots, and branches congested in any of them."]
        if "point" in result.dims:
            said.append("Small marks are the buses of each zone.")
        if 0 < room < len(snapshots):
            said.append(f"The menu has the {room} snapshots whose prices differ most.")
        yield Note(" ".join(said))
        views = {
            str(snapshots[t]): [grid.traces(result.sel(rule=r).isel(snapshot=[t])) for r in rules]
            for t in np.sort(np.argsort(-spread, kind="stable")[:room])
        }
        choices = {self._rule_name(rule): grid.figure(result.sel(rule=rule)) for rule in rules}
        yield Plot("Rule", choices, views)
        if "net_position" in result and result.sizes["bus"] <= MOST_LIMITS:
            title = "Each one's exports less its imports, and its mean price under each rule"
            yield Table(title, positions(result), "Zone or bus", long=True, name="positions")

    def reserves(self) -> Iterator[Part]:
        result = self._result
        if not reserves.has_reserves(result):
            return
        title = "Mean price of each reserve requirement, per MW and hour"
        yield Table(
            title, reserves.mean_prices(result), "Requirement", "price", name="reserve-prices"
        )
        if not self._is_page:
            return
        yield Note("A product earns the prices of all the requirements that it counts toward.")
        if result.sizes["snapshot"] > 1 and not self._is_study:
            yield Plot("Requirement", reserves.price_figures(result))
        if "dispatch" in result:
            paid = bills.by_item(result)
            yield Table(f"Paid for each product{self._over_all}", paid["products"], "Product")
            if len(providers := bills.largest_first(bills.not_nothing(paid["providers"]))):
                yield Table(
                    "Paid to each participant for reserves", providers, "Participant", long=True
                )

    def commitment(self) -> Iterator[Part]:
        if self._is_study:
            return
        said = "Volume as a share of each one's peak, and blank when off."
        if (count := int((~self._result["is_penalty"]).sum())) > figures.MOST_UNITS:
            said += (
                f" Shown are {figures.MOST_UNITS} of {count:,}: first those that switch, by size."
            )
        yield Note(said)
        yield Plot("", {"": figures.commitment(self._result)})

    def side_payments(self) -> Iterator[Part]:
        table = bills.not_nothing(bills.of_participants(self._result, "side_payment"))
        if len(table := table.dropna(how="all")):
            yield Table(f"Paid on the side{self._over_all}", table, "Participant", long=True)

    def uplifts(self) -> Iterator[Part]:
        table = bills.of_participants(self._result, "uplift")
        if self._is_page and (table >= HALF_CENT).any(axis=None):
            yield self._for_each_scenario(figures.uplifts)
        if len(table := table if self._is_page else bills.not_nothing(table)):
            where = " in the later market" if "hedge" in self._result else ""
            title = f"Each participant's uplift{where}{self._over_all}"
            yield Table(title, table, "Participant", long=True, name="uplift-table")

    def congestion(self) -> Iterator[Part]:
        result = self._result
        sizes = self._figures.filter(["congestion_rent", "ftr_uplift", "ftr_payout"])
        if not result.sizes["branch"] or not (sizes.abs() >= HALF_CENT).any(axis=None):
            return
        yield from self._figure_tables(OF_GRID)
        if "holder" in result.dims:
            table = bills.largest_first(bills.by_item(result)["holders"])
            yield Table(f"Paid to FTR holders{self._over_all}", table, "Holder", long=True)
        if not self._is_page:
            return
        yield self._for_each_scenario(figures.funding)
        if "month" in result.dims:
            title = "FTR shortfall by month, in which one day's spare rent covers another's"
            yield Table(title, summed(result, "monthly_ftr_shortfall", "month"), "Month")
        if len(limits := limits_in_words(result)):
            yield self._for_each_scenario(figures.congestion)
            table = limits.pivot_table("price", "limit", "rule", "max", sort=False)
            table = table.reindex(columns=result["rule"].values).fillna(0.0)
            title = "The limits that bind, each with its highest shadow price per MWh"
            if len(table) > MOST_LIMITS:
                title += f": {MOST_LIMITS} of {len(table):,}"
            yield Table(title, table.head(MOST_LIMITS), "Limit", long=True)

    def interfaces(self) -> Iterator[Part]:
        if "interface_rent" in self._result:
            title = "The flows on each, and its part of the congestion rent"
            yield Table(title, reserves.interfaces(self._result), "Interface", long=True)

    def statement(self) -> Iterator[Part]:
        result = self._result
        tables = {f"Received (+) and paid (-){self._over_all}": bills.statement(result)}
        if self._is_page:
            yield Note(SUMS_TO_ZERO)
        if self._is_page and "hedge" in result:
            tables = {f"Over both markets{self._over_all}": bills.statement(result)}
            tables |= bills.each_market(result)
        for title, table in tables.items():
            if len(table := bills.not_nothing(table).dropna(how="all")):
                yield Table(title, table)

    def gains(self) -> Iterator[Part]:
        if self._result.sizes["rule"] > 1 and self._figures["consumer_cost"].notna().all():
            yield Note("The change in each carrier's profit, with side payments and charges.")
            yield self._for_each_scenario(study_figures.gains)

    def charges(self) -> Iterator[Part]:
        title = f"What each load and bid takes, and is charged for side payments{self._over_all}"
        yield Table(title, bills.charges(self._result), "Payer", long=True, name="charges")
        if not self._is_study:
            title = "The all-in price at each bus: energy, reserves and charges, per MWh"
            yield Table(title, bills.all_in_prices(self._result), "Bus", long=True)

    def groups(self, by: str) -> Iterator[Part]:
        for title, table in bills.group_tables(self._result, by).items():
            yield Table(title + self._over_all, table, by.capitalize(), long=self._is_page)

    def further_figures(self) -> Iterator[Part]:
        table = self._figures
        left_out = {*LEAD, *OF_GRID, "unfunded"}
        if summary.LEAST in table:
            ends = table[[summary.LEAST, summary.MOST]].sub(table["total_uplift"], axis=0)
            if (ends.abs() < HALF_CENT).all(axis=None):
                left_out |= {summary.LEAST, summary.MOST}
            if (table["total_uplift"] - table[summary.BOUND] < HALF_CENT).all():
                left_out.add(summary.BOUND)
        yield Note(summary.size(self._result))
        yield from self._figure_tables([name for name in table if name not in left_out])


def _price_tables(result: xr.Dataset, where: str) -> Iterator[Table]:
    """For a reader who has no figures: every price if they are few, and else a sample."""
    price = result["price"].transpose("snapshot", "bus", "rule")
    snapshots, buses, rules = (result.indexes[dim] for dim in price.dims)
    rows: dict[Any, Any]
    if len(snapshots) * len(buses) <= FEW_ROWS:
        labels = [
            f"{bus}, {when}" if len(snapshots) > 1 else bus for when in snapshots for bus in buses
        ]
        rows = dict(zip(labels, price.values.reshape(len(labels), -1)))
    else:
        series = mean_price(result).transpose("snapshot", "rule").values
        rows = {"lowest": price.min(("snapshot", "bus")), "highest": price.max(("snapshot", "bus"))}
        for t in np.linspace(0, len(snapshots) - 1, FEW_ROWS // 2).round().astype(int):
            rows[f"mean, {snapshots[t]}"] = series[t]
    table = pd.DataFrame(np.array(list(rows.values())), list(rows), rules)
    yield Table(f"Price per MWh{where}", table, kind="price")
    if "price_min" in result and result["price_min"].notnull().any():
        low, high = (
            result[name].stack(at=("snapshot", "bus")).dropna("at", how="all")
            for name in ("price_min", "price_max")
        )
        spans = {
            f"{bus}, {when}": [f"{shown(a, 'price')} to {shown(b, 'price')}" for a, b in zip(*ends)]
            for (when, bus), *ends in zip(low["at"].values[:FEW_ROWS], low.values.T, high.values.T)
        }
        first = " (the first)" if low.sizes["at"] > FEW_ROWS else ""
        yield Table(f"Range of optimal prices{first}{where}", pd.DataFrame(spans, rules).T)
