"""The HTML page, in a real browser."""

import shutil

import numpy as np
import pandas as pd
import pytest
from bill_networks import town, with_reserve
from helpers import HOSTILE, ROOT, bid, one_bus, unit

import mchp_pypsa as mchp
from mchp_pypsa import plots
from mchp_pypsa.report.page import write_page
from mchp_pypsa.report.reserves import price_figures
from mchp_pypsa.report.saving import has_saving


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's page, which must then raise no error, dialog or request."""
    page, troubles = browser.new_page(viewport={"width": 390, "height": 800}), []
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on(
        "request", lambda request: request.url.startswith("file:") or troubles.append(request.url)
    )

    def open_page(result, **words):
        write_page(result, tmp_path / "page.html", **words)
        page.goto((tmp_path / "page.html").as_uri())
        assert page.locator(".plot").count() == page.locator(".js-plotly-plot").count() > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        return page

    yield open_page
    page.close()
    assert troubles == []


def test_the_controls_work(opened):
    rights = pd.DataFrame(
        {"source": ["island"], "sink": ["town"], "mw": [9], "holder": HOSTILE[:1]}
    )
    page = opened(
        result := mchp.price(mchp.read("harbour-day"), ["convex_hull", "marginal"], ftrs=rights)
    )
    lead = page.locator("table").first
    assert lead.locator("th").all_inner_texts() == ["", "Convex hull", "Marginal prices"]
    assert lead.locator("tbody tr").last.locator("td").all_inner_texts() == [
        "Total uplift",
        "7,746",
        "19,300",
    ]
    assert "Dual value" in page.locator("table").last.inner_text()
    lines = "document.querySelector('#plot-1').data.at(-1).text"
    before = page.evaluate(f"JSON.stringify({lines})")
    page.select_option("#plot-1-menu", "Convex hull")
    assert page.evaluate(f"JSON.stringify({lines})") != before
    page.select_option("#plot-1-snapshot", "2030-01-15 18:00:00")
    colours = page.evaluate(
        "Array.from(document.querySelector('#plot-1').data.at(-1).marker.color)"
    )
    assert colours == pytest.approx(result.price.sel(rule="convex_hull").values[18])

    names = page.locator("#uplift-table tbody tr:visible td:first-child")
    page.locator("#uplift-table th").first.click()
    assert names.all_inner_texts() == sorted(names.all_inner_texts())
    page.locator("#uplift-table th").nth(1).click()
    values = page.locator("#uplift-table td:nth-child(2)").all_inner_texts()
    assert (np.diff([float(each.replace(",", "")) for each in values]) <= 0).all()
    page.fill("#filter", "PEAK")
    assert names.all_inner_texts() == ["Generator:peaker"]


def test_names_stay_text(opened):
    names = [*HOSTILE, "<b>bold</b>"]
    n = one_bus(1, 130, **{name: unit(100, 10 + k, 500, least=60) for k, name in enumerate(names)})
    n.name = "</title><img src=x>"
    n.generators["owner"] = names
    page = opened(mchp.price(n), currency=HOSTILE[0])
    assert HOSTILE[0] in page.locator(".lead").inner_text()
    assert all(name in page.locator("#uplift-table").inner_text() for name in names)
    assert "<b>bold</b>" in page.locator(".ytick text").all_text_contents()


def test_reserves_and_interfaces_are_shown_under_their_own_names(opened):
    n = mchp.read("borokhov-8")
    mchp.add_reserve_product(n, HOSTILE[0])
    mchp.add_reserve_offer(n, HOSTILE[0], n.generators.index, price=7)
    mchp.add_reserve_requirement(n, HOSTILE[1], 5, HOSTILE[0])
    mchp.add_interface(n, HOSTILE[2], n.lines.index, lower=-5, upper=5)
    page = opened(mchp.price(n, "marginal"))
    assert page.locator("#reserve-prices td").all_inner_texts() == [HOSTILE[1], "7.000"]
    assert all(name in page.inner_text("body") for name in HOSTILE)


def test_a_study_and_a_market_that_was_not_cleared(opened):
    n = mchp.read("harbour-day")
    study = mchp.study(
        n,
        12,
        rules=["marginal", "convex_hull"],
        scenarios={HOSTILE[0]: {}, "high": {"load": 1.1}},
        workers=0,
    )
    page = opened(study)
    assert {"Uplift by day", "Who gains"} <= set(page.locator("h2").all_inner_texts())
    assert "Not cleared" in opened(mchp.price(n, clear=False)).inner_text("body")


def test_a_saving_that_is_only_rounding_is_not_shown():
    result = mchp.price(mchp.read("borokhov-8"), ["convex_hull", "modified_convex_hull"])
    assert has_saving(result)
    result["total_uplift"][1] = result["total_uplift"][0] - 0.02
    assert not has_saving(result)


def test_reserve_prices_step_where_energy_prices_do():
    result = mchp.price(with_reserve(town([60, 80, 90]), {"base": 1}, 5), "marginal")
    reserve, energy = price_figures(result)["spin"].data[0], plots.prices(result).data[0]
    assert (list(reserve.x), reserve.line.shape) == (list(energy.x), "hv")


def test_the_hull_of_the_supply_curve_meets_demand_at_the_hull_price():
    figure = plots.curves(mchp.price(one_bus(producer=unit(100, 20, 1000), consumer=bid(40, 40))))
    heights = {trace.name: trace.y[0] for trace in figure.data}
    assert (heights["supply"], heights["supply hull"], heights["convex_hull"]) == pytest.approx(
        (20, 30, 30)
    )


def test_a_price_holds_from_the_start_of_its_snapshot_to_the_next():
    result = mchp.price(mchp.read(ROOT / "tests/data/samples/offers.csv"), "marginal")
    start = result.indexes["snapshot"][0]
    for trace in (plots.prices(result).data[0], plots.commitment(result).data[0]):
        assert list(pd.DatetimeIndex(trace.x)) == list(
            pd.date_range(start, periods=3, freq="30min")
        )
    assert plots.prices(result).data[0].line.shape == "hv"
