"""Digests of what a study prices, by which a rerun tells whether its saved days still hold."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from datetime import date
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from scipy import sparse

from mchp_pypsa.built_market import BuiltMarket
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.later.windows import Window
from mchp_pypsa.market.ftr_portfolio import Portfolio


def of_inputs(n: pypsa.Network, window: Window | None) -> str:
    """Of every table, bit for bit. That is quick, and where it is the same, so is the market."""
    tables = [
        (each.static, dict(each.dynamic), dict(each.piecewise)) for each in n.components.values()
    ]
    return _digest(n.snapshot_weightings, n.meta, tables, _of_window(window))


def of_market(built: BuiltMarket, window: Window | None) -> str:
    """Of what is priced, however the network and a user's own rows have come to state it."""
    market, n = built.auction.market, built.network
    loads = attributes.active(n, "Load")
    shown = loads[["bus", "carrier"]], n.c["Bus"].static[["x", "y"]]
    terms = market.whole, market.hours, market.labels, market.scale, market.is_penalty
    return _digest(terms, shown, _of_window(window), digits=np.float32)


def _of_window(window: Window | None) -> str:
    """To a precision that a file, or another run, keeps. Owners and zones change no price."""
    if window is None:
        return ""
    positions = window.positions
    tables = {name: table.values.astype(float).round(4) for name, table in positions.items()}
    labels = {dim: index.astype(str) for dim, index in positions.indexes.items()}
    return _digest(tables, labels, {kind: table.round(4) for kind, table in window.levels.items()})


def of_rights(rights: Portfolio) -> str:
    """Of what the rights are, whichever file held them."""
    ends = (rights.places[each] for each in (rights.source, rights.sink))
    terms = rights.name, rights.holder, *ends, rights.mw, rights.option, rights.purchase_price
    hubs = rights.weights[rights.weights.shape[1] :].tocoo()
    shares = sorted(zip(hubs.row.tolist(), rights.places[hubs.col], hubs.data.tolist()))
    text = json.dumps([*(each.tolist() for each in terms), shares])
    return hashlib.sha256(text.encode() + rights.holds.tobytes()).hexdigest()


def of_result(result: xr.Dataset) -> str:
    """Of its main tables, so that a rerun after quite another market is refused at once."""
    names = ("weighting", "dispatch", "status", "price", "consumer_cost")
    tables = (np.nan_to_num(result[name].values.astype(float)).round(4) + 0.0 for name in names)
    return hashlib.sha256(b"".join(table.tobytes() for table in tables)).hexdigest()


def of_code(function: Callable[..., Any]) -> str:
    try:
        return hashlib.sha256(inspect.getsource(function).encode()).hexdigest()
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__name__)


def of_captured(function: Callable[..., Any], options: Mapping[str, Any]) -> str:
    """Of the values that a plugin's function reads from around it, and of its own helpers.

    Of its `options`, the tables count, since a manifest shows only a part of each.
    """
    tables = {name: each for name, each in options.items() if hasattr(each, "shape")}
    return _digest(_captured(function, set()), tables)


def _names(code: CodeType) -> set[str]:
    """Those that it looks up, also within its comprehensions and inner functions."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _captured(function: Any, seen: set[int]) -> Any:
    if id(function) in seen:
        return None
    seen.add(id(function))
    if isinstance(function, partial):
        return (
            function.args,
            function.keywords,
            of_code(function.func),
            _captured(function.func, seen),
        )
    if not inspect.isfunction(function):  # an object that can be called, or a method of one
        owner = getattr(function, "__self__", function)
        return dict(getattr(owner, "__dict__", {}))
    names = _names(function.__code__) & function.__globals__.keys()
    found = {name: function.__globals__[name] for name in names}
    found |= inspect.getclosurevars(function).nonlocals
    helpers = {
        name: (of_code(each), _captured(each, seen))
        for name, each in sorted(found.items())
        if inspect.isfunction(each) and each.__module__ == function.__module__
    }
    return found | helpers, function.__defaults__, function.__kwdefaults__


def _digest(*things: Any, digits: type = np.float64) -> str:
    digest = hashlib.sha256()
    for part in _parts(things, digits, set()):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _parts(thing: Any, digits: type, within: set[int]) -> Iterator[bytes]:
    """Data, as bytes. Anything else, such as a module, counts by its type alone."""
    if id(thing) in within:
        return
    members: Any = ()
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "iub":
        yield thing.astype(np.int64).tobytes()
    elif isinstance(thing, np.ndarray) and thing.dtype.kind == "f":
        yield (np.where(np.isnan(thing), np.nan, thing).astype(digits) + 0.0).tobytes()
    elif isinstance(thing, np.ndarray):
        yield "\0".join(map(str, thing.ravel())).encode()
    elif isinstance(thing, str | bytes | Number | np.generic | date | PurePath | None):
        yield repr(thing).encode()
    elif isinstance(thing, pd.Index):
        members = [thing.to_numpy()]
    elif isinstance(thing, pd.DataFrame | pd.Series):
        members = [*thing.axes, thing.to_numpy()]
    elif isinstance(thing, xr.DataArray):
        members = [dict(thing.indexes), thing.values]
    elif sparse.issparse(thing):
        rows = sparse.csr_array(thing).sorted_indices()
        members = [rows.indptr, rows.indices, rows.data]
    elif isinstance(thing, Mapping):
        members = sorted(thing.items(), key=lambda item: str(item[0]))
    elif isinstance(thing, list | tuple):
        members = thing
    elif isinstance(thing, set | frozenset):
        members = sorted(thing, key=str)
    elif hasattr(type(thing), "__dataclass_fields__"):
        members = [getattr(thing, name) for name in thing.__dataclass_fields__]
    else:
        yield type(thing).__name__.encode()
    for member in members:
        yield from _parts(member, digits, within | {id(thing)})
