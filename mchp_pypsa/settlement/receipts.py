"""What participants receive for each product, and the buses at which they deliver."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.constraints.reserve_requirements import REQUIREMENT
from mchp_pypsa.formulation.constraints.reserves import RESERVE
from mchp_pypsa.formulation.network.attributes import TRADERS
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.kinds import CONSTRAINT
from mchp_pypsa.market.market import RESERVE_HELD, Market
from mchp_pypsa.settlement.money.account import CONSTRAINTS, ENERGY, FURTHER_ITEMS
from mchp_pypsa.settlement.parties import penalties, terminals
from mchp_pypsa.settlement.uplift import by_participant
from mchp_pypsa.settlement.variables import text

SPINNING = "spinning reserve"  # the product of the attribute `spinning_reserve`


def product_item(product: str) -> str:
    """Its name in the ledger, which must not be that of another item."""
    is_taken = product in (ENERGY, CONSTRAINTS, SPINNING, *FURTHER_ITEMS)
    return f"{product} (reserve product)" if is_taken else str(product)


def receipts(market: Market, duals: Array, x: Array) -> dict[str, Array]:
    """By item: money by (snapshot, participant). Nobody is paid for a penalty."""
    is_penalty = market.is_penalty | np.r_[penalties(market), False][market.owner]
    return dict(_receipts(market, duals, x * ~is_penalty))


def _receipts(market: Market, duals: Array, x: Array) -> Iterator[tuple[str, Array]]:
    named = {RESERVE: SPINNING, CONSTRAINT: CONSTRAINTS}
    for rows in market.row_kinds:
        paid = (market.coupling[rows.rows].T @ duals[rows.rows]) * x * market.scale.money
        if rows.kind == REQUIREMENT:
            shape = len(market.hours), len(market.labels.products), market.participant_count
            by_product = (market.readings[RESERVE_HELD] @ paid).reshape(shape).swapaxes(0, 1)
            yield from zip(map(product_item, market.labels.products), by_product)
        else:
            yield named.get(rows.kind, rows.kind.name), by_participant(market, paid)


class Ports(NamedTuple):
    """Each pair of a participant and a bus at which it trades."""

    participant: Array
    bus: Array
    injection: Array  # MW by (snapshot, port)


def ports(market: Market, x: Array) -> Ports:
    """Of the participants that can have several: all but generators and storage by themselves."""
    labels, count = market.labels, len(market.labels.buses)
    has_several = np.r_[may_have_ports(labels.participants), False]
    cells = market.coupling[: market.balances].tocoo()
    kept = has_several[market.owner[cells.col]]
    columns, (t, bus) = cells.col[kept], np.divmod(cells.row[kept], count)
    pairs, port = np.unique(market.owner[columns] * count + bus, return_inverse=True)
    injection = np.zeros((len(market.hours), len(pairs)))
    np.add.at(injection, (t, port), cells.data[kept] * x[columns] * market.scale.power)
    block, bus = np.divmod(pairs, count)
    return Ports(text(labels.participants[block]), text(labels.buses[bus]), injection)


def may_have_ports(participants: pd.Index) -> Array:
    return ~np.asarray(participants.str.startswith(tuple(f"{kind}:" for kind in TRADERS)))


def terminal_buses(n: pypsa.Network) -> pd.DataFrame:
    """The `component` and `bus` of each terminal, by a name such as "bus1 of Link:plant"."""
    table = terminals(n)
    return table.set_axis(table["port"] + " of " + table["component"])


def port_coordinates(n: pypsa.Network, market: Market, found: Ports) -> dict[str, Any]:
    """A port's terminal finds its bus in a later market, where zones may have become nodes."""
    labels, table = market.labels, terminal_buses(n)
    owner = dict(zip(labels.components, labels.participants[labels.owners]))
    terminal: dict[tuple[str, str], str] = {}
    for name, component, bus in zip(table.index, table["component"], table["bus"]):
        terminal.setdefault((owner.get(component, component), bus), name)
    pairs = list(zip(found.participant, found.bus))
    return {
        "port": text(f"{participant} at {bus}" for participant, bus in pairs),
        "port_participant": ("port", found.participant),
        "port_bus": ("port", found.bus),
        "port_terminal": ("port", text(terminal.get(pair, "") for pair in pairs)),
    }
