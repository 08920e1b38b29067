"""Adding reserves, interfaces and other limits to a network."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.checks import check_network
from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.providers import WHO_OFFERS, providers
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.formulation.network.reserve_terms import reserves_of
from mchp_pypsa.formulation.network.weighted_sums import SUMMED, sums_in
from mchp_pypsa.market.align import aligned
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables.times import NO_OFFSET, Times

Names: TypeAlias = str | Iterable[str]
Weights: TypeAlias = Mapping[str, float] | Names
Values: TypeAlias = float | Sequence[float] | Array | pd.Series | pd.DataFrame


def add_reserve_product(
    n: pypsa.Network,
    name: str,
    direction: Literal["up", "down"] = "up",
    *,
    response_time: float | None = None,
    held_while: Literal["on", "off", "both"] = "on",
    duration: float = 1.0,
    ramp_group: str = "",
    cumulative: bool = False,
    ramp_share: float = 0.0,
    ramp_averaged: bool = False,
) -> None:
    """Define a kind of reserve, which offers and requirements can then name.

    Parameters
    ----------
    n : pypsa.Network
        Changed in place.
    name : str
        The product's name.
    direction : {"up", "down"}
        Whether it is more power for the system, or less.
    response_time : float, optional
        Minutes. A unit that is on holds no more than its ramp limit lets it deliver in that time.
    held_while : {"on", "off", "both"}
        The status in which a unit can hold it.
    duration : float
        Hours for which storage must be able to sustain it.
    ramp_group : str
        Products of one group and direction share a unit's ramp, so that the faster ones count
        against the response time of the slower.
    cumulative : bool
        Whether an offer's MW also cover the faster products of its group.
    ramp_share : float
        The MW of a unit's ramp from one snapshot to the next that a MW of it uses.
    ramp_averaged : bool
        Whether half of that use falls on the ramp into the next snapshot.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the name is taken, or a value is out of range. The network is then unchanged.

    Examples
    --------
    >>> n = mchp.read("harbour-day")
    >>> mchp.add_reserve_product(n, "spinning", "up", response_time=10)
    >>> n.global_constraints.index.tolist()
    ['reserve_product:spinning']
    """
    texts = {"direction": direction, "held_while": held_while, "ramp_group": ramp_group}
    numbers = {"response_time": response_time, "duration": duration, "cumulative": cumulative}
    numbers |= {"ramp_share": ramp_share, "ramp_averaged": ramp_averaged}
    _add(n, terms.PRODUCT, [name], texts, numbers)


def add_reserve_offer(
    n: pypsa.Network,
    product: str,
    components: Names,
    mw: Values | None = None,
    price: Values = 0.0,
    *,
    p_min: Values | None = None,
    p_max: Values | None = None,
    fixed_cost: Values | None = None,
) -> None:
    """Let generators, bids, storage or links offer a product.

    Values are as in `n.add`: one number; for one component, one for each snapshot; for several,
    one for each component, or a table by snapshot and component.

    Parameters
    ----------
    n : pypsa.Network
        Changed in place.
    product : str
        From `add_reserve_product`.
    components : str or list of str
        Names, or labels such as "StorageUnit:battery".
    mw : optional
        The most that each holds. By default, all that its limits allow.
    price : optional
        Per MW and hour.
    p_min : optional
        MW. The generator's least output while it holds the product, as in regulating.
    p_max : optional
        MW. Its greatest output then.
    fixed_cost : optional
        Per hour in which it regulates.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If a name is unknown, or a value is out of range. The network is then unchanged.

    Examples
    --------
    >>> n = mchp.read("borokhov-8")
    >>> mchp.add_reserve_product(n, "spinning")
    >>> mchp.add_reserve_offer(n, "spinning", n.generators.index, mw=20, price=[1, 2])
    >>> n.global_constraints["price"].dropna().tolist()
    [1.0, 2.0]
    """
    check_network(n)
    given = pd.Index(_names(components), dtype=object)
    known = providers(n)
    for name in (name for name in given if known.find(name) is None):
        if label := attributes.Components(n, ("Load", "Process")).find(name):
            raise InputError(f"'{label}' cannot offer reserve. {WHO_OFFERS}.")
    labels = [known.label(name) for name in given]
    numbers = {"mw": mw, "price": price, "p_min": p_min, "p_max": p_max, "fixed_cost": fixed_cost}
    names = [terms.offer_name(product, label) for label in labels]
    by = None if isinstance(components, str) else given
    _add(n, terms.OFFER, names, {"component": labels, "product": str(product)}, numbers, by)


def add_reserve_requirement(
    n: pypsa.Network,
    name: str,
    mw: Values,
    products: Names | None = None,
    *,
    zones: Names = (),
    buses: Names = (),
    components: Names = (),
    includes: Names = (),
    penalty: Values | None = None,
    demand_curve: Sequence[tuple[Values | None, Values]] = (),
) -> None:
    """Require so many MW of reserve, in the whole system or in a part of it.

    Parameters
    ----------
    n : pypsa.Network
        Changed in place.
    name : str
        The requirement's name, which may be a product's too.
    mw : float or series
        The MW to be held, beyond those of the requirements that it includes.
    products : str or list of str, optional
        Those that count. By default, the product of the same name.
    zones : str or list of str
        Values of the buses' attribute `zone`, at which reserve counts.
    buses : str or list of str
        Further buses at which it counts.
    components : str or list of str
        Further components whose reserve counts. With none of these three, all does.
    includes : str or list of str
        Requirements whose MW, supply and shortfall count in this one too.
    penalty : float or series, optional
        The price per MW and hour at which it may be missed. By default it must be met.
    demand_curve : list of pairs
        In place of `penalty`: the MW and the price of each step of a shortfall, cheapest first.
        The last step's MW may be None, for all the rest.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If a name is unknown, or the demand curve falls. The network is then unchanged.

    Examples
    --------
    >>> n = mchp.read("borokhov-8")
    >>> mchp.add_reserve_product(n, "spinning")
    >>> mchp.add_reserve_requirement(n, "spinning", 30, demand_curve=[(10, 5), (None, 50)])
    >>> mchp.price(n, "marginal")["requirement_shortfall"].item()
    30.0
    """
    if penalty is not None and len(demand_curve):
        raise InputError(f"Reserve requirement '{name}': give penalty or demand_curve, not both.")
    lists = {"products": name if products is None else products, "includes": includes}
    lists |= {"zones": zones, "buses": buses, "components": components}
    numbers = {"mw": mw, "penalty": penalty}
    for step, pair in enumerate(demand_curve, start=1):
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"Reserve requirement '{name}': demand_curve needs (MW, price) pairs.")
        end = f"_{step}" * (step > 1)
        numbers |= {f"width{end}": pair[0], f"penalty{end}": pair[1]}
    texts = {attribute: terms.as_cell(_names(names)) for attribute, names in lists.items()}
    _add(n, terms.REQUIREMENT, [name], texts, numbers)


def add_interface(
    n: pypsa.Network,
    name: str,
    branches: Weights,
    *,
    lower: Values | None = None,
    upper: Values | None = None,
    penalty: Values | None = None,
) -> None:
    """Limit a weighted sum of flows, each counted from its branch's bus0 to its bus1.

    Parameters
    ----------
    n : pypsa.Network
        Changed in place.
    name : str
        The interface's name.
    branches : dict, or list of str
        Weights by the name or label of a line, transformer or link. A list has weights of 1.
    lower : float or series, optional
        The least MW.
    upper : float or series, optional
        The most MW.
    penalty : float or series, optional
        The price per MWh at which the limits may be passed. By default they hold.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If a branch is unknown, a series lacks a snapshot, or lower is above upper. The network is
        then unchanged.

    Examples
    --------
    >>> n = mchp.read("borokhov-8")
    >>> mchp.add_interface(n, "tie", n.lines.index, lower=-5, upper=5)
    >>> abs(mchp.price(n, "marginal")["interface_flow"].item()) <= 5
    True
    """
    check_network(n)
    weights = _weights(n, SUMMED[terms.INTERFACE], branches, f"Interface '{name}'")
    numbers = {"lower": lower, "upper": upper, "penalty": penalty}
    _add(n, terms.INTERFACE, [name], {terms.MW: terms.as_cell(weights)}, numbers)


def add_limit(
    n: pypsa.Network,
    name: str,
    *,
    p: Weights | None = None,
    status: Weights | None = None,
    start_up: Weights | None = None,
    flow: Weights | None = None,
    lower: Values | None = None,
    upper: Values | None = None,
    penalty: Values | None = None,
) -> None:
    """Limit a weighted sum of outputs, statuses, starts and flows, in each snapshot.

    A limit on one participant is its own constraint, and one on the grid's flows alone is an
    interface. Any other has a `constraint_price`.

    Parameters
    ----------
    n : pypsa.Network
        Changed in place.
    name : str
        The limit's name.
    p : dict, or list of str
        Weights on the MW of generators, storage, links or processes, by name or label. Here and
        below, a list has weights of 1.
    status : dict, or list of str
        Weights on committable components, each of which counts as 1 while it is on.
    start_up : dict, or list of str
        The same, where each counts as 1 in the snapshot in which it starts.
    flow : dict, or list of str
        Weights on the MW from bus0 to bus1 of lines, transformers or links.
    lower : float or series, optional
        The least sum. NaN in a snapshot is no limit there.
    upper : float or series, optional
        The greatest sum.
    penalty : float or series, optional
        The price, per unit of the sum and hour, at which the limits may be passed. By default they
        hold.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If a component is unknown or has no status, a series lacks a snapshot, or lower is above
        upper. The network is then unchanged.

    Examples
    --------
    >>> n = mchp.read("borokhov-8")
    >>> mchp.add_limit(n, "one on", status=["producer 1", "producer 2"], upper=1)
    >>> mchp.price(n, "marginal")["status"].sum().item() <= 1
    True
    """
    check_network(n)
    what = f"Limit '{name}'"
    mw = _weights(n, SUMMED[terms.OUTPUT_LIMIT], p, what)
    for label, weight in _weights(n, SUMMED[terms.INTERFACE], flow, what).items():
        mw[label] = mw.get(label, 0.0) + weight
    weights = {
        terms.MW: mw,
        terms.STATUS: _weights(n, SUMMED[terms.OUTPUT_LIMIT], status, what),
        terms.START_UP: _weights(n, SUMMED[terms.OUTPUT_LIMIT], start_up, what),
    }
    if not any(weights.values()):
        raise InputError(f"{what}: give it a component, in p, status, start_up or flow.")
    cells = {quantity: terms.as_cell(each) for quantity, each in weights.items()}
    _add(n, terms.LIMIT, [name], cells, {"lower": lower, "upper": upper, "penalty": penalty})


def _weights(
    n: pypsa.Network, kinds: Sequence[str], given: Weights | None, what: str
) -> dict[str, float]:
    """By label."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        given = dict.fromkeys(_names(given), 1.0)
    known = attributes.Components(n, kinds)
    weights: dict[str, float] = {}
    for name, weight in given.items():
        try:
            label = known.label(str(name))
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
        if (number := _numbers(weight, f"{what}: the weight of '{name}'")).size != 1:
            raise InputError(f"{what}: the weight of '{name}' must be one number.")
        weights[label] = weights.get(label, 0.0) + number.item()
    return weights


def _names(given: Any) -> list[str]:
    return [str(name) for name in (given if pd.api.types.is_list_like(given) else [given])]


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not {values!r}.") from None


@quiet_pypsa()
def _add(
    n: pypsa.Network,
    kind: str,
    names: list[str],
    texts: dict[str, Any],
    numbers: Mapping[str, Any],
    components: pd.Index | None = None,
) -> None:
    """Add rows to a copy of the table, and take that only if they bring no new problem."""
    check_network(n)
    what = f"{kind.replace('_', ' ').capitalize()} {listed(names, 3)}"
    rows = pd.Index([terms.row_name(kind, str(name)) for name in names], dtype=object)
    if rows.has_duplicates or rows.isin(n.c[terms.TABLE].static.index).any():
        raise InputError(f"{what}: is given twice. n.remove('{terms.TABLE}', ...) takes one away.")
    static = pd.DataFrame({"type": kind, **texts}, rows)
    series = {}
    for attribute, given in numbers.items():
        if given is not None:
            table = _by_snapshot(given, f"{what}: the values of {attribute}", n, components)
            if np.isnan(table).any() and attribute in ("mw", "price"):
                raise InputError(f"{what}: {attribute} is NaN.")
            steady = (table == table[0]).all(axis=0)
            static[attribute] = np.where(steady, table[0], np.nan)
            series[attribute] = pd.DataFrame(table[:, ~steady], n.snapshots, rows[~steady])

    table = n.c[terms.TABLE]
    before, known = (table.static, dict(table.dynamic)), _problems(n, kind, rows[:0])
    internals.add_components(n, terms.TABLE, static)
    for attribute in table.static.columns.intersection(terms.TEXTS):
        table.static[attribute] = attributes.text(table.static, attribute)
    for attribute, added in series.items():
        if not added.empty:
            attributes.set_series(n, terms.TABLE, attribute, added)
    if new := [problem for problem in _problems(n, kind, rows) if problem not in known]:
        table.static = before[0]
        table.dynamic.clear()
        table.dynamic.update(before[1])
        raise InputError("\n".join(new))


def _problems(n: pypsa.Network, kind: str, added: pd.Index) -> list[str]:
    """A limit is checked by itself, since an operator adds hundreds."""
    problems: list[str] = []
    if kind not in SUMMED:
        reserves_of(n, problems)
    elif len(added):
        sums_in(terms.Rows(n, kind, problems, added))
    return problems


def _by_snapshot(given: Any, what: str, n: pypsa.Network, components: pd.Index | None) -> Array:
    """By (snapshot, row). There is one row unless `components` are given."""
    snapshots = n.snapshots
    shape = len(snapshots), 1 if components is None else len(components)
    if isinstance(given, pd.Series | pd.DataFrame) and getattr(given.index, "tz", None):
        if not (market := Times(snapshots, n.meta)).are_instants:
            raise InputError(f"{what}: their index {NO_OFFSET}.")
        given = given.set_axis(market.from_utc(given.index.tz_convert(None)))
    if isinstance(given, pd.Series | pd.DataFrame) or np.ndim(_numbers(given, what)):
        if components is None:
            given = aligned(given, what, np.nan, complete=True, snapshot=snapshots)[:, None]
        elif np.ndim(given) == 1:
            is_series = isinstance(given, pd.Series)
            if is_series and given.index.equals(snapshots) and not given.index.equals(components):
                given = given.to_numpy(float)[:, None]
            else:
                given = given[given.index.isin(components)] if is_series else given
                given = aligned(given, what, np.nan, complete=True, component=components)
        else:
            given = aligned(
                given, what, np.nan, complete=True, snapshot=snapshots, component=components
            )
    return np.broadcast_to(_numbers(given, what), shape)
