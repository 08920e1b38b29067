"""The sections of a result, as one HTML page that needs nothing from the network."""

from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from mchp_pypsa.report import style, summary
from mchp_pypsa.report.sections import Detail, Note, Plot, Table, sections
from mchp_pypsa.tables import files

POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
RULES = {
    "marginal": "Marginal prices",
    "convex_hull": "Convex hull",
    "modified_convex_hull": "Modified convex hull",
    "given": "Given prices",
}


def rule_name(rule: str) -> str:
    return RULES.get(rule, rule.replace("_", " "))


def write_page(
    result: xr.Dataset, path: Path, title: str | None = None, currency: str | None = None
) -> None:
    page = _Page(list(map(str, result["rule"].values)), currency)
    title = title or result.attrs["network"] or "Prices and payments"
    scope = summary.scope(result)
    money = f"Money is in {currency or 'the currency of the network'}."
    page.add(f"<h1>{escape(title)}</h1>")
    page.add(f'<p class="lead">{escape(f"{scope[0].upper()}{scope[1:]}. {money}")}</p>')
    for section in sections(result, Detail.PAGE, _groups(result), rule_name):
        if section.title:
            page.add(f"<h2>{escape(section.title)}</h2>")
        for part in section.parts:
            page.show(part)
    if notices := result.attrs["notices"].splitlines():
        page.add("<h2>Notices</h2>" + "".join(f"<p>{escape(notice)}</p>" for notice in notices))
    with files.replacing(path) as scratch:
        scratch.write_text(page.html(title), "utf-8")


def _groups(result: xr.Dataset) -> list[str]:
    """Carriers, and owners and zones if the network gives any."""
    if "owner" not in result.coords:
        return []
    defaults = {"owner": ("participant", "payer"), "zone": ("participant_bus", "payer_bus")}
    given = [
        by
        for by, (own, payers) in defaults.items()
        if (result[by] != result[own]).any() or (result[f"payer_{by}"] != result[payers]).any()
    ]
    return ["carrier", *given]


class _Page:
    def __init__(self, rules: list[str], currency: str | None) -> None:
        self._names = {rule: rule_name(rule) for rule in rules}
        self._currency = currency
        self._parts: list[str] = []
        self._figures: dict[str, list[object]] = {}

    def add(self, html: str) -> None:
        self._parts.append(html)

    def show(self, part: Table | Plot | Note) -> None:
        if isinstance(part, Table):
            self._table(part)
        elif isinstance(part, Plot):
            self._plot(part)
        else:
            lines = "<br>".join(map(escape, part.text.splitlines()))
            self.add(f'<p class="{part.style}">{lines}</p>')

    def _table(self, table: Table) -> None:
        def heading(name: object) -> str:
            text = escape(self._names.get(str(name), str(name)))
            return f"<th><button>{text}</button></th>" if table.long else f"<th>{text}</th>"

        def cell(value: Any, text: str) -> str:
            key = f' data-value="{np.nan_to_num(float(value))}"' if table.long else ""
            return f"<td{key}>{escape(text)}</td>"

        rows = "".join(
            f"<tr><td>{escape(str(name)).replace(':', ':<wbr>')}</td>"
            f"{''.join(map(cell, values, texts))}</tr>"
            for name, values, texts in zip(
                table.values.index, table.values.to_numpy(), table.cells.to_numpy()
            )
        )
        head = "".join(map(heading, (table.corner, *table.values.columns)))
        if table.title:
            self.add(f"<h3>{escape(table.title)}</h3>")
        if table.name == "uplift-table":
            self.add(
                '<input id="filter" type="search" placeholder="Find a name" '
                'aria-label="Find a name">'
            )
        named = f' id="{table.name}"' if table.name else ""
        self.add(
            f'<div class="scroll"{named}><table class="{"sortable" if table.long else ""}">'
            f"<thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>"
        )

    def _plot(self, plot: Plot) -> None:
        name = f"plot-{len(self._figures)}"
        self._figures[name] = [
            self._in_plain_words(figure).to_plotly_json()
            | {"snapshots": [changes[k] for changes in plot.snapshots.values()]}
            for k, figure in enumerate(plot.choices.values())
        ]
        for menu, caption, names in (
            ("menu", plot.label, plot.choices),
            ("snapshot", "Snapshot", ["all", *plot.snapshots]),
        ):
            if len(names) > 1:
                options = "".join(f"<option>{escape(str(each))}</option>" for each in names)
                self.add(f'<label>{caption} <select id="{name}-{menu}">{options}</select></label> ')
        self.add(f'<div class="plot" id="{name}"></div>')

    def _in_plain_words(self, figure: go.Figure) -> go.Figure:
        """With the rules' names and the user's currency."""
        names = {style.label(rule): style.label(name) for rule, name in self._names.items()}
        titles = [figure.layout.xaxis.title, figure.layout.yaxis.title]
        for trace in figure.data:
            trace.name = names.get(trace.name, trace.name)
            if "marker" in trace and "colorbar" in trace.marker:
                titles.append(trace.marker.colorbar.title)
        for title in (title for title in titles if title.text):
            text = " ".join(names.get(word, word) for word in title.text.split(" "))
            if self._currency:
                title.text = text.replace("(currency", f"({style.label(self._currency)}")
            else:
                title.text = text.replace(" (currency)", "").replace("(currency/MWh)", "per MWh")
        return figure

    def html(self, title: str) -> str:
        css, script = (
            Path(__file__).with_suffix(end).read_text("utf-8") for end in (".css", ".js")
        )
        data = to_json_plotly(self._figures).replace("<", "\\u003c")
        return (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
            f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{css}</style>'
            f"</head><body>{''.join(self._parts)}"
            f'<script type="application/json" id="figures">{data}</script>'
            f"<script>{get_plotlyjs()}</script><script>{script}</script></body></html>"
        )
