"""Where each component delivers reserve: a Link at its electric end, and a Store past its links."""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.attributes import PASSIVE, TRADERS

ELECTRIC = ("AC", "DC")
WHO_OFFERS = "Only a Generator, a StorageUnit, a Store or a Link can"


def providers(n: pypsa.Network) -> attributes.Components:
    """Those that may offer. A name that a Link shares with another is the other's."""
    return attributes.Components(n, TRADERS, last=("Link",))


def buses_with(n: pypsa.Network, *kinds: str) -> set[str]:
    """Those at which an active component of these kinds has one of its two main ends."""
    tables = (attributes.active(n, kind).filter(regex=r"^bus[01]?$") for kind in kinds)
    return {bus for table in tables for bus in table.to_numpy().ravel()}


def stores_own_buses(n: pypsa.Network) -> set[str]:
    """Those with nothing but Stores and links."""
    return buses_with(n, "Store") - buses_with(n, "Generator", "Load", "StorageUnit", *PASSIVE)


def is_electric(n: pypsa.Network) -> pd.Series:
    """By bus: whether it has the carrier AC or DC, or that of a bus with lines."""
    carrier = n.c["Bus"].static.carrier
    return carrier.isin([*ELECTRIC, *carrier[carrier.index.isin(buses_with(n, *PASSIVE))]])


def of_the_system(electric: pd.Series) -> np.ndarray:
    """By bus. Where none is electric, the user has another word for power, and all count."""
    return (electric | ~electric.any()).to_numpy()


def consumes(n: pypsa.Network, links: pd.Index) -> np.ndarray:
    """By link: whether only its input is electric, as that of an electrolyser is."""
    static, electric = n.c["Link"].static.loc[links], is_electric(n)
    return electric[static.bus0].to_numpy() & ~electric[static.bus1].to_numpy()


def store_links(n: pypsa.Network) -> pd.DataFrame:
    """Each `link` that a `store` stands behind, its `outer` bus, and whether it `leaves` the store.

    A Store stands behind links where its bus has no lines, and no load of the system's own.
    """
    buses, links = n.c["Bus"].static, attributes.active(n, "Link")
    is_zone = (attributes.text(buses, terms.ZONE) == buses.index) & (terms.DERIVED in n.meta)
    electric = is_electric(n)
    has_load = buses.index.isin(buses_with(n, "Load")) & of_the_system(electric)
    is_grid = is_zone | has_load | buses.index.isin(buses_with(n, *PASSIVE))
    stores = attributes.active(n, "Store").bus.rename_axis("store").reset_index()
    ends = pd.DataFrame(
        {
            "link": np.tile(links.index, 2),
            "bus": np.r_[links.bus0, links.bus1],
            "outer": np.r_[links.bus1, links.bus0],
            "leaves": np.repeat([True, False], len(links)),
        }
    )
    behind = stores[~stores.bus.isin(buses.index[is_grid])].astype(object)
    table = behind.merge(ends.astype({"bus": object}), on="bus")
    # Beside a fuel cell, a link to another store of hydrogen delivers no power.
    to_power = electric[table.outer].to_numpy()
    return table[to_power | ~table.store.isin(table.store[to_power])]


def places(n: pypsa.Network) -> pd.Series:
    """By label: the bus at which its reserve counts. A Store's own comes after its links' bus."""
    found = []
    if len(links := n.c["Link"].static):
        electric_end = links.bus0.where(consumes(n, links.index), links.bus1).add_prefix("Link:")
        outer = store_links(n).drop_duplicates(["store", "outer"]).set_index("store").outer
        found += [electric_end[electric_end.index.isin(offering_links(n))]]
        found += [outer[~outer.index.duplicated(keep=False)].add_prefix("Store:")]
    found += [n.c[kind].static.bus.add_prefix(f"{kind}:") for kind in TRADERS]
    return pd.concat(found).astype(object)


def offering_links(n: pypsa.Network) -> list[str]:
    """Their labels. An offer is a choice, and so makes a Link a participant."""
    rows = n.c[terms.TABLE].static
    named = set(attributes.text(rows, "component")[rows["type"] == terms.OFFER])
    if not named or n.c["Link"].static.empty:
        return []
    labels = map(providers(n).find, named)
    return [label for label in labels if label and label.startswith("Link:")]
