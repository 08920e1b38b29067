"""The notice for a horizon of many days, which users seldom mean to clear as one market."""

import numpy as np
import pandas as pd

from mchp_pypsa.market.market import Market

MOST_DAYS = 3  # Operators commit a day with a look-ahead, of up to two more.


def many_days_notice(market: Market) -> str:
    """Empty for a short horizon, or a market without commitment, which is quick at any length."""
    snapshots = market.labels.snapshots
    hours = market.hours
    if isinstance(snapshots, pd.DatetimeIndex) and len(snapshots) > 1:
        hours = np.diff(snapshots) / pd.Timedelta(hours=1)  # Weightings may stand for other days.
    step = float(np.median(hours))
    days = len(snapshots) * step / 24
    if days <= MOST_DAYS or step > 12 or not market.program.integer.any():
        return ""
    horizon = round(24 / step)
    return (
        f"The network spans {days:.3g} days, and is priced as one market, which can be slow. To "
        f"price it day by day, run `mchp study NETWORK --horizon {horizon} --out FOLDER`, or call "
        f"mchp.study(n, horizon={horizon})."
    )
