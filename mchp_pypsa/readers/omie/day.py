"""One day of OMIE: its files checked against each other, and its offers as orders."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError
from mchp_pypsa.readers.books import offers
from mchp_pypsa.readers.omie.published import BORDERS, ENCODING, HEADERS, STEPS, FixedWidth
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import Spelling

TIME_ZONE = "Europe/Madrid"
SIDES = {"V": "offer", "C": "bid"}
SPAIN, PORTUGAL, FRANCE = 1, 2, 3
ZONES = {SPAIN: "Spain", PORTUGAL: "Portugal", FRANCE: "France", 4: "Andorra", 5: "Morocco"}
# Each is as Spain sees it, and its imports are negative.
FLOWS = {
    "import": "Capacidad importación",
    "imported": "Ocupación importación",
    "export": "Capacidad exportación",
    "exported": "Ocupación exportación",
}


class Day:
    def __init__(self, day: date, paths: dict[str, Path]) -> None:
        self.date = day
        self.notices: list[str] = []
        headers, steps = (FixedWidth(paths[kind], kind) for kind in (HEADERS, STEPS))
        self._read_borders(paths[BORDERS])
        offered, stepped = headers.table, steps.table
        headers.refuse(offered.offer.duplicated(), "offer", "is repeated")
        headers.refuse(~offered.side.isin(SIDES), "side", "is neither V nor C")
        joined = {SPAIN, *self.borders.border} - {FRANCE}
        headers.refuse(
            ~offered.zone.isin(joined), "zone", f"is not open to trade in {paths[BORDERS].name}"
        )
        for file, other in ((headers, steps), (steps, headers)):
            cause = f"is not in {other.path.name}, which may be truncated"
            file.refuse(~file.table.offer.isin(other.table.offer), "offer", cause)
        repeats = stepped.duplicated(["offer", "period", "block", "step"])
        steps.refuse(repeats, "step", "is repeated in its offer, period and block")
        steps.refuse(stepped.min_ratio > 1, "min_ratio", "is above 1")
        # An offer that stands for every day has periods for the longest one.
        steps.refuse(
            ~stepped.period.between(1, 25 / self.hours),
            "period",
            f"is not one of {paths[BORDERS].name}",
        )
        if stepped.period.max() < self.periods:
            raise InputError(
                f"{steps.path}: ends with period {stepped.period.max()}, but "
                f"{paths[BORDERS].name} has {self.periods}."
            )
        self._steps = stepped[stepped.period <= self.periods].merge(offered, on="offer")

    def _read_borders(self, path: Path) -> None:
        headings = ("Periodo", "Frontera", *FLOWS.values())
        sheet = sheets.from_text(path, headings, Spelling(ENCODING, ","))
        when, where = sheet.need("Periodo", "Hora"), sheet.need("Frontera")
        table = pd.DataFrame(
            {name: sheet.numbers(sheet.need(heading)) for name, heading in FLOWS.items()}
        )
        sheet.refuse(
            table.isna().any(axis=1).to_numpy(), None, "lacks a value, and may be truncated"
        )
        table["border"] = sheet.numbers(where)
        sheet.refuse(
            ~table.border.isin(ZONES.keys() - {SPAIN}).to_numpy(), where, "'{}' is no border"
        )
        periods = (
            pd.Series(sheet.texts(when)).str.extract(r"^(?:H(\d+)Q([1-4])|(\d+))$").astype(float)
        )
        table["t"] = (4 * (periods[0] - 1) + periods[1]).fillna(periods[2]) - 1
        sheet.refuse(table.t.isna().to_numpy(), when, "'{}' is not a period such as 1 or H1Q1")
        sheet.refuse(table.duplicated(["border", "t"]).to_numpy(), when, "'{}' is repeated")

        midnights = pd.DatetimeIndex([self.date, self.date + timedelta(1)], tz=TIME_ZONE)
        length = round((midnights[1] - midnights[0]) / timedelta(hours=1))
        self.hours = 0.25 if periods[0].notna().any() or table.t.max() >= 25 else 1.0
        self.periods = round(length / self.hours)
        table = table[table.t < self.periods]
        for border in sorted({PORTUGAL, FRANCE, *table.border}):
            if (count := (table.border == border).sum()) < self.periods:
                raise InputError(
                    f"{path}: has {count} of the day's {self.periods} periods for the border with "
                    f"{ZONES[border]}, and may be truncated."
                )
        self.borders = table.astype({"t": int, "border": int})
        if length != 24:
            self.notices.append(f"The clock changes on {self.date}. The snapshots run on evenly.")

    def orders(self, first: int, is_one_of_several: bool) -> pd.DataFrame:
        """As `offers.checked_rows` gives them, with `t` counting from `first`."""
        steps = self._steps
        is_block = steps.block > 0
        has_terms = ((steps.fixed_cost > 0) | (steps.min_mw > 0)) & ~is_block
        is_complex = has_terms.groupby(steps.offer).transform("any") & ~is_block
        for offer in steps.offer[
            (steps.fixed_cost > 0) & ~is_complex.groupby(steps.offer).transform("any")
        ][:1]:
            raise InputError(
                f"OMIE's offer {offer} of {self.date} has a fixed cost, but only blocks."
            )
        several = steps.groupby("unit").offer.transform("nunique") > 1
        unit = steps.unit.where(~several, steps.unit + " offer " + steps.offer.astype(str))
        # A unit's steps run through all days under one name, but an order belongs to its day.
        dated = unit + f" on {self.date}" * is_one_of_several
        side = steps.side.map(SIDES)
        name = (unit + " " + side if is_one_of_several else unit).where(~is_complex, dated)
        rows = pd.DataFrame(
            {
                "name": name.where(~is_block, dated + " block " + steps.block.astype(str)),
                "side": side,
                "zone": steps.zone.map(ZONES),
                "t": first + steps.period.astype(int) - 1,
                "mw": steps.mw,
                "price": steps.price,
                "order": np.select([is_block, is_complex], ["block", "complex"], ""),
                "min_ratio": np.select(
                    [is_block, is_complex],
                    [steps.min_ratio, _least_shares(steps[~is_block]).reindex(steps.index)],
                    np.nan,
                ),
                "fixed_cost": steps.fixed_cost.where(is_complex),
                "exclusive_group": (dated + " group " + steps.group.astype(str)).where(
                    is_block & (steps.group > 0), ""
                ),
            }
        )
        return rows.assign(
            **{c: "" if c in offers.NAMES else np.nan for c in offers.COLUMNS if c not in rows}
        )


def _least_shares(steps: pd.DataFrame) -> pd.Series:
    """By step: an offer's minimum in a period falls on the steps that it would trade first."""
    merit = steps.price.where(steps.side == "V", -steps.price)
    steps = steps.loc[merit.sort_values(kind="stable").index]
    alike = steps.groupby(["offer", "period"])
    before = alike.mw.cumsum() - steps.mw
    share = (alike.min_mw.transform("max") - before) / steps.mw.where(steps.mw > 0)
    return share.clip(0, 1).fillna(0.0)
