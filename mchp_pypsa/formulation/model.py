"""The linopy model of a market: PyPSA's own, with our families of constraints."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import linopy
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.constraints.balances import balance_rows
from mchp_pypsa.formulation.constraints.block_orders import Orders, order_rows
from mchp_pypsa.formulation.constraints.commitment import commitment_rows
from mchp_pypsa.formulation.constraints.commitment_variables import commitment_variables
from mchp_pypsa.formulation.constraints.contingencies import contingency_limits
from mchp_pypsa.formulation.constraints.cost_curves import Curves, cost_curve_rows
from mchp_pypsa.formulation.constraints.exclusive_groups import exclusive_group_rows
from mchp_pypsa.formulation.constraints.fixed_limits import fixed_limit_rows
from mchp_pypsa.formulation.constraints.kirchhoff import voltage_law_rows
from mchp_pypsa.formulation.constraints.lost_load import lost_load_offers
from mchp_pypsa.formulation.constraints.reserve_requirements import (
    OfferedReserves,
    reserve_product_rows,
)
from mchp_pypsa.formulation.constraints.reserves import reserve_rows
from mchp_pypsa.formulation.constraints.schedules import schedule_rows
from mchp_pypsa.formulation.constraints.soft_ratings import overflow_rows
from mchp_pypsa.formulation.constraints.sum_limits import sum_limit_rows
from mchp_pypsa.formulation.constraints.unit_limits import UnitLimits
from mchp_pypsa.formulation.family import Build, Family, ModelOptions
from mchp_pypsa.formulation.network import fixed_capacities, working_copy, zoning
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.formulation.network.reserve_terms import Reserves
from mchp_pypsa.formulation.network.terms import DERIVED
from mchp_pypsa.formulation.network.weighted_sums import WeightedSums
from mchp_pypsa.formulation.roles import Roles
from mchp_pypsa.market.contingency_limits import ContingencyLimits

ExtraFunctionality = Callable[[pypsa.Network, pd.Index], object]

# The families are entered in this order, and add their rows in reverse. So each may use the
# variables of those after it, and a new one usually goes first.
FAMILIES: tuple[Family, ...] = (
    lost_load_offers,
    schedule_rows,
    exclusive_group_rows,
    order_rows,
    sum_limit_rows,
    overflow_rows,
    cost_curve_rows,
    reserve_product_rows,
    commitment_rows,
    reserve_rows,
    voltage_law_rows,
    commitment_variables,
    fixed_limit_rows,
    balance_rows,
)


@dataclass(frozen=True)
class Formulation:
    network: pypsa.Network  # a working copy, whose `model` is the market
    roles: Roles
    limits: UnitLimits
    curves: Curves
    orders: Orders
    offered: OfferedReserves
    interfaces: WeightedSums
    contingencies: ContingencyLimits | None
    notices: list[str]

    @property
    def model(self) -> linopy.Model:
        return self.network.model

    @property
    def reserves(self) -> Reserves:
        return self.offered.reserves


@quiet_pypsa()
def formulate(
    n: pypsa.Network, options: ModelOptions, between_steps: Callable[[], None] = lambda: None
) -> Formulation:
    """Takes `n` for its own, as the working copy. `between_steps` may raise, to end the work."""
    working_copy.drop_idle(n)
    expanded, notices = fixed_capacities.fix_capacities(n)
    build = Build(n, options, notices=notices)
    made = {}
    with ExitStack() as stack:
        for family in FAMILIES:
            stack.callback(between_steps)
            made[family] = stack.enter_context(family(build))
        between_steps()
        with (
            fixed_capacities.losses_as_solved(n, expanded if options.transmission_losses else {}),
            internals.remembering_subsets(n),
        ):
            _build_with_pypsa(n, options)
        between_steps()
    has_lines = DERIVED not in n.meta or any(len(n.c[kind].static) for kind in PASSIVE)
    contingencies = contingency_limits(n, options.branch_outages) if has_lines else None
    if not has_lines:
        notices += zoning.unmet_options(
            n, options.branch_outages, bool(options.transmission_losses)
        )
    between_steps()
    return Formulation(
        network=n,
        roles=build.roles,
        limits=made[commitment_rows],
        curves=made[cost_curve_rows],
        orders=made[order_rows],
        offered=made[reserve_product_rows],
        interfaces=made[sum_limit_rows],
        contingencies=contingencies,
        notices=build.notices,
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
