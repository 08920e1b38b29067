"""What a family of constraints is.

It is a context manager over a `Build`. On entering, it declares the roles of its variables and
rows, and hides from PyPSA whatever it replaces. PyPSA then builds its part of the model. On
leaving, the family adds its own variables and rows to `build.network.model`.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import pypsa

from mchp_pypsa.formulation.pypsa_roles import pypsa_roles
from mchp_pypsa.formulation.roles import Roles


@dataclass(frozen=True)
class ModelOptions:
    """What makes a market of a network, beyond the network's own attributes."""

    transmission_losses: bool | int | dict[str, Any] = False
    branch_outages: Sequence[str] | bool = False
    value_of_lost_load: float | None = None
    ignore: Sequence[str] = ()
    over_generation_cost: float | None = None


@dataclass(frozen=True)
class Build:
    """A model in the making."""

    network: pypsa.Network  # the working copy
    options: ModelOptions
    roles: Roles = field(default_factory=pypsa_roles)
    notices: list[str] = field(default_factory=list)


Family = Callable[[Build], AbstractContextManager[Any]]
