"""FTR portfolios, and where congestion money goes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HULL, MARGINAL, MODIFIED, ROOT, assert_consistent
from markets import random_market
from savings import SAVINGS

import mchp_pypsa as mchp

SAMPLE = ROOT / "tests/data/samples/ftrs.csv"


def rights(*rows, columns=("source", "sink", "mw", "type")):
    return pd.DataFrame(dict(zip(columns, row)) for row in rows)


def test_example_8():
    result = mchp.price(
        mchp.read("borokhov-8"), [HULL, MODIFIED], ftrs=rights(("node 2", "node 1", 100))
    )
    assert_consistent(result)
    np.testing.assert_allclose(result.ftr_shortfall, [510, 0], atol=1e-6)
    np.testing.assert_allclose(result.ftr_funding_ratio, [0, 1], atol=1e-6)
    np.testing.assert_allclose(result.shadow_price.squeeze(), [-5.1, 0], atol=1e-6)
    assert result.ftr_feasible


def test_proration_charges_in_full_and_shares_what_there_is():
    table = rights(
        ("node 2", "node 1", 60),
        ("node 2", "node 1", 40),
        ("node 1", "node 2", 25),
        ("node 1", "node 2", 9, "option"),
    )
    result = mchp.price(
        mchp.read("borokhov-8"), HULL, ftrs=table.assign(holder=list("abab"))
    ).squeeze()
    np.testing.assert_allclose(result.ftr_payout, 5.1 * np.array([60, 40, -25, 0]))
    np.testing.assert_allclose(result.ftr_prorated_payout, 5.1 * np.array([15, 10, -25, 0]))
    np.testing.assert_allclose(result.holder_payout, 5.1 * np.array([35, 40]))
    assert float(result.ftr_shortfall) == pytest.approx(5.1 * 75)


def test_an_option_gives_no_relief():
    n, forward = mchp.read("borokhov-8"), ("node 2", "node 1", 130, "obligation")
    assert mchp.price(
        n, HULL, ftrs=rights(forward, ("node 1", "node 2", 30, "obligation"))
    ).ftr_feasible
    with pytest.warns(mchp.MarketWarning, match="overload 'Line:line'"):
        result = mchp.price(n, HULL, ftrs=rights(forward, ("node 1", "node 2", 30, "option")))
    assert not result.ftr_feasible
    assert result.ftr_overload.item() == pytest.approx(30)


@pytest.mark.parametrize("seed", [5, 8, 9])
def test_no_feasible_portfolio_falls_shorter_than_the_worst_case(seed):
    n, rng = random_market(seed, 2, 4, 5, 1), np.random.default_rng(seed)
    n.add("Line", "chord", bus0="bus 0", bus1="bus 2", x=0.2, s_nom=30)
    ends = np.array([rng.choice(n.buses.index, 2, replace=False) for _ in range(8)])
    table = pd.DataFrame({"source": ends[:, 0], "sink": ends[:, 1], "mw": rng.uniform(1, 9, 8)})
    table["type"] = rng.choice(["obligation", "option"], 8)

    # Scale the portfolio to the very edge of the grid, by PyPSA's own distribution factors.
    n.determine_network_topology()
    island = n.sub_networks.obj.iloc[0]
    island.calculate_PTDF()
    factors = pd.DataFrame(island.PTDF, island.branches_i().get_level_values(1), island.buses_o)
    flows = (
        factors[table.source].to_numpy() - factors[table.sink].to_numpy()
    ) * table.mw.to_numpy()
    option = (table.type == "option").to_numpy()
    loading = [
        np.where(option, (side * flows).clip(0), side * flows).sum(axis=1) for side in (1, -1)
    ]
    table["mw"] /= (np.max(loading, axis=0) / n.lines.s_nom[factors.index]).max()

    result = mchp.price(n, [MARGINAL, HULL], ftrs=table)
    assert result.ftr_feasible
    assert (result.ftr_shortfall <= result.ftr_uplift + 1e-6).all()
    assert float(result.ftr_shortfall.sel(rule=MARGINAL)) == pytest.approx(0, abs=1e-6)
    assert not mchp.price(n, MARGINAL, ftrs=table.assign(mw=1.01 * table.mw)).ftr_feasible
    worst = mchp.price(n, HULL, ftrs=mchp.worst_case_ftrs(result, HULL))
    assert worst.ftr_feasible
    assert worst.ftr_uplift.item() > 1
    assert worst.ftr_shortfall.item() == pytest.approx(worst.ftr_uplift.item())


def test_price_parts_and_shadow_prices_of_the_pjm_system():
    n = mchp.read("pjm-5-bus")
    result = mchp.price(n, MARGINAL, reference_bus="D").squeeze()
    np.testing.assert_allclose(result.price_energy, 39.9427, atol=1e-4)
    np.testing.assert_allclose(result.price_energy + result.price_congestion, result.price)
    n.lines.loc["DE", "s_nom"] += 1
    weighted = mchp.price(n, MARGINAL).squeeze()
    saving = float(result.total_cost - weighted.total_cost)
    np.testing.assert_allclose(result.shadow_price, [0, 0, 0, 0, 0, -saving], atol=1e-6)
    assert float((weighted.price_congestion * weighted["load"]).sum()) == pytest.approx(0, abs=1e-6)


@pytest.fixture(scope="module")
def day():
    n = mchp.read("harbour-day")
    prices = pd.DataFrame(
        {"hills": 1.0, "town": 10 + np.arange(24), "port": 4.0, "island": 20.0}, n.snapshots
    )
    return n, prices


def test_terms_classes_and_hubs(day):
    n, prices = day
    spread = prices.town - prices.island  # 15 January 2030 is a Tuesday
    owed = [
        40.5 * (prices.town - 1).sum(),
        30 * spread.clip(0)[6:22].sum(),
        -10 * (spread.sum() - spread[6:22].sum()),
    ]
    np.testing.assert_allclose(mchp.settle(n, prices, ftrs=SAMPLE).ftr_payout[0], owed)
    miso = pd.DataFrame(
        [(7, "X", "hills", "coast", "OBL", "SELL", "01/15/2030", "01/31/2030", 2)],
        columns=[
            "FTRID",
            "MarketParticipant",
            "Source",
            "Sink",
            "HedgeType",
            "Type",
            "StartDate",
            "EndDate",
            "MW",
        ],
    )
    result = mchp.settle(
        n, prices, ftrs=miso.assign(ClearingPrice=50), hubs={"coast": {"port": 3, "island": 1}}
    )
    assert result.ftr_payout.sel(ftr="7").item() == pytest.approx(-2 * 24 * (8 - 1))
    assert result.ftr_purchase_cost.item() == pytest.approx(-100)


def read(table, n):
    from mchp_pypsa.readers.ftrs import read_portfolio
    from mchp_pypsa.tables.cells import Spelling
    from mchp_pypsa.tables.times import Times

    found = read_portfolio(table, None, n.buses.index, Times(n.snapshots), Spelling())
    return xr.Dataset(
        {
            name: (("t", "ftr")[-np.ndim(value) :], value)
            for name, value in vars(found).items()
            if isinstance(value, np.ndarray)
        }
    )


@pytest.mark.parametrize("saving", [*SAVINGS, "excel"])
def test_the_table_reads_the_same_however_it_is_saved(day, tmp_path, saving):
    path = tmp_path / ("f.xlsx" if saving == "excel" else "f.csv")
    if saving == "excel":
        pd.read_csv(SAMPLE, parse_dates=["start", "end"]).to_excel(path, startrow=3, index=False)
    else:
        path.write_bytes(SAVINGS[saving](SAMPLE.read_text("utf-8")))
    xr.testing.assert_equal(read(path, day[0]), read(SAMPLE, day[0]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",island,town", ",iceland,town", "row 3, column 'source': 'iceland' is an unknown bus"),
        (",30,", ",thirty,", "row 3, column 'mw': 'thirty' is not a number"),
        (",30,", ",,", "row 3, column 'mw': is empty"),
        ("option", "swap", "row 3, column 'type': 'swap' is not obligation or option"),
        ("off-peak", "weekend", "row 4, column 'class'"),
        ("2030-01-31", "2029-01-31", "row 2, column 'end'.*before the start"),
        ("back,", "north,", "row 4.*'north' is repeated"),
        ("sink", "to", "has no column 'sink'"),
    ],
)
def test_a_bad_row_is_reported_with_its_number(day, tmp_path, old, new, message):
    (path := tmp_path / "f.csv").write_text(SAMPLE.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(mchp.InputError, match=message):
        read(path, day[0])
