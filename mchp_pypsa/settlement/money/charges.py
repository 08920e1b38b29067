"""Sharing an amount among the consumers.

They pay by the MWh taken. But no bid may pay more than it offered (section 2 of the paper), so a
bid is charged at most its surplus, and the others make up the rest as far as they can.
"""

import numpy as np
import xarray as xr

from mchp_pypsa.errors import InputError, PluginError, listed
from mchp_pypsa.market.align import aligned
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.tolerances import HALF_CENT
from mchp_pypsa.plugin.hooks import Charging
from mchp_pypsa.plugin.registry import cause
from mchp_pypsa.settlement.variables import described


def by_the_mwh(amount: float, taken: Array, most: Array) -> Array:
    """One rate for all, but for those whose `most` is less. It may then fall short of `amount`."""
    charges = np.zeros(len(taken))
    rising = taken > 0
    while rising.any():
        rate = (amount - charges[~rising].sum()) / taken[rising].sum()
        charges[rising] = rate * taken[rising]
        if not (capped := rising & (charges > most)).any():
            break
        charges[capped] = most[capped]
        rising &= ~capped
    return charges


def by_plugin(
    charging: Charging, under: xr.Dataset, due: float, taken: Array, most: Array
) -> Array:
    """`under` is one operating day of the result, under one rule."""
    payers = under.indexes["payer"]
    given = under.assign(described({"to_charge": due, "taken": taken, "most_charge": most}))
    try:
        charges = aligned(charging.charge(given), "its charges", 0.0, payer=payers)
        if len(over := payers[~(charges <= most + HALF_CENT) | np.isinf(charges)]):
            raise InputError(f"it charges {listed(over)} more than most_charge")
        if charges.sum() > max(due, 0.0) + HALF_CENT:
            raise InputError(f"it charges {charges.sum():,.2f}, but only {due:,.2f} is due")
    except MemoryError:
        raise
    except Exception as error:
        raise PluginError(f"The charging '{charging.name}' failed: {cause(error)}") from error
    return charges
