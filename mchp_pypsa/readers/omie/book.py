"""One or several days of OMIE, as one network."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.network.zoning import border_link
from mchp_pypsa.readers.books.offer_names import add_names
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.omie.day import FLOWS, FRANCE, PORTUGAL, SPAIN, TIME_ZONE, ZONES, Day
from mchp_pypsa.readers.omie.published import files_by_day
from mchp_pypsa.tables import times

AS_PUBLISHED = (
    "Trade with France is taken as published, since the files lack the rest of Europe's orders."
)


def read(path: Path, *, start: date | None = None, end: date | None = None) -> pypsa.Network:
    """OMIE's offers and capacities: a folder of days, or one of a day's files."""
    days = [Day(day, found) for day, found in files_by_day(path, start, end).items()]
    if len({day.hours for day in days}) > 1:
        raise InputError(f"{path}: has days in hours and in quarter-hours. Give start and end.")
    counts = [day.periods for day in days]
    step = timedelta(hours=days[0].hours)
    snapshots = pd.date_range(days[0].date, periods=sum(counts), freq=step)
    clock = snapshots[:1].tz_localize(TIME_ZONE)[0] + (snapshots - snapshots[0])
    draft = Draft(path, snapshots, days[0].hours, offsets=times.as_snapshots(clock, evenly=True)[1])
    firsts = np.cumsum([0, *counts])
    rows = pd.concat(
        [day.orders(first, len(days) > 1) for day, first in zip(days, firsts)], ignore_index=True
    )
    borders = pd.concat(
        [day.borders.assign(t=day.borders.t + first) for day, first in zip(days, firsts)]
    )

    draft.add("Bus", ZONES[SPAIN])
    for number, table in borders.groupby("border"):
        series = table.set_index("t").reindex(range(len(snapshots)), fill_value=0.0)
        zone, mw = ZONES[number], {name: series[name].to_numpy(float) for name in FLOWS}
        if number == FRANCE:
            draft.add(
                "Load", "trade with France", bus=ZONES[SPAIN], p_set=mw["exported"] + mw["imported"]
            )
        elif number == PORTUGAL or (rows.zone == zone).any():
            draft.add("Bus", zone)
            ends = ZONES[SPAIN], zone
            draft.add("Link", " to ".join(ends), **border_link(ends, mw["export"], -mw["import"]))
    add_names(draft, rows, lambda _, cause: InputError(f"{path}: {cause}."))

    draft.notices.append(AS_PUBLISHED)
    for day in days:
        draft.notices += day.notices
    return draft.network()
