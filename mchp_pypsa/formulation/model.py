"""The linopy model of a market: PyPSA's own, with our additions and the user's."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Any

import linopy
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.constraints.block_orders import Orders, order_rows
from mchp_pypsa.formulation.constraints.commitment import commitment_rows
from mchp_pypsa.formulation.constraints.commitment_variables import status_variables
from mchp_pypsa.formulation.constraints.contingencies import contingency_limits
from mchp_pypsa.formulation.constraints.cost_curves import Curves, cost_curve_rows
from mchp_pypsa.formulation.constraints.kirchhoff import voltage_law_rows
from mchp_pypsa.formulation.constraints.reserves import reserve_rows
from mchp_pypsa.formulation.constraints.soft_ratings import overflow_rows
from mchp_pypsa.formulation.constraints.unit_limits import UnitLimits
from mchp_pypsa.formulation.network import fixed_capacities, working_copy
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.market.contingency_limits import ContingencyLimits

ExtraFunctionality = Callable[[pypsa.Network, pd.Index], object]


@dataclass(frozen=True)
class ModelOptions:
    """What makes a market of a network, beyond the network's own attributes."""

    transmission_losses: bool | int | dict[str, Any] = False
    branch_outages: Sequence[str] | bool = False
    value_of_lost_load: float | None = None
    ignore: Sequence[str] = ()


@dataclass(frozen=True)
class Formulation:
    network: pypsa.Network  # a working copy, whose `model` is the market
    limits: UnitLimits
    curves: Curves
    orders: Orders
    contingencies: ContingencyLimits | None
    notices: list[str]

    @property
    def model(self) -> linopy.Model:
        return self.network.model


@quiet_pypsa()
def formulate(
    n: pypsa.Network, options: ModelOptions, between_steps: Callable[[], None] = lambda: None
) -> Formulation:
    """Takes `n` for its own, as the working copy. `between_steps` may raise, to end the work."""
    working_copy.drop_idle(n)
    reach, notices = fixed_capacities.fix_capacities(n)
    notices += working_copy.offer_lost_load(n, options.value_of_lost_load)

    # Each family of rows hides from PyPSA what it replaces, in this order. PyPSA then builds the
    # rest, and the families add their rows in reverse, so each may use the variables of later ones.
    families: dict[str, AbstractContextManager[Any]] = {
        "orders": order_rows(n),
        "overflow": overflow_rows(n),
        "cost curves": cost_curve_rows(n),
        "commitment": commitment_rows(n),
        "reserves": reserve_rows(n),
        "voltage law": voltage_law_rows(n),
        "statuses": status_variables(n),
        "stranded loads": working_copy.without_stranded_loads(n),
        "losses": fixed_capacities.losses_as_solved(
            n, reach if options.transmission_losses else {}
        ),
    }
    with ExitStack() as stack:
        made = {}
        for name, family in families.items():
            stack.callback(between_steps)
            made[name] = stack.enter_context(family)
        between_steps()
        _build_with_pypsa(n, options)
    contingencies = contingency_limits(n, options.branch_outages)
    between_steps()
    return Formulation(
        n, made["commitment"], made["cost curves"], made["orders"], contingencies, notices
    )


def _build_with_pypsa(n: pypsa.Network, options: ModelOptions) -> None:
    try:
        n.optimize.create_model(
            transmission_losses=options.transmission_losses,
            consistency_check=False,
            include_objective_constant=False,
        )
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        if not str(error).startswith("Objective function could not be created"):
            raise InputError(f"PyPSA cannot build a model of this network: {error}") from error
        # The objective comes last, so a market in which PyPSA sees no cost is otherwise complete.
        n.model.objective = 0 * n.model.variables[next(iter(n.model.variables))].sum()
