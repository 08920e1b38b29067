"""What a plugin can add: pricing rules and file readers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pluggy

PROJECT = "mchp_pypsa"  # also the entry-point group

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@dataclass(frozen=True)
class Rule:
    """A pricing rule: `price(market, **options)` takes a `ClearedMarket` and returns prices.

    The function's keyword-only parameters are the rule's options, and the first line of its
    docstring is what `mchp rules` shows.
    """

    name: str
    price: Callable[..., Any]


@dataclass(frozen=True)
class Reader:
    """A file format: `read(path, **options)` returns a network for any path that it `accepts`."""

    name: str
    accepts: Callable[[Path], bool]
    read: Callable[..., Any]


@hookspec
def mchp_rules() -> Iterable[Rule]:  # type: ignore[empty-body]
    """The pricing rules that a plugin offers."""


@hookspec
def mchp_readers() -> Iterable[Reader]:  # type: ignore[empty-body]
    """The file formats that a plugin reads."""
