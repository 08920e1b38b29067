"""The linopy model of a market: PyPSA's own, with our additions and the user's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import linopy
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation import attributes, commitment, costs, expansion, kirchhoff, prepare
from mchp_pypsa.formulation.limits import UnitLimits, unit_limits
from mchp_pypsa.formulation.reserves import add_reserves
from mchp_pypsa.formulation.rows import expression
from mchp_pypsa.formulation.security import add_security
from mchp_pypsa.quiet import quiet_pypsa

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
    curves: costs.Curves
    notices: list[str]

    @property
    def model(self) -> linopy.Model:
        return self.network.model


@quiet_pypsa()
def formulate(n: pypsa.Network, options: ModelOptions) -> Formulation:
    """Takes `n` for its own, as the working copy."""
    prepare.drop_idle(n)
    reach, notices = expansion.fix_capacities(n)
    if options.value_of_lost_load is not None:
        prepare.offer_lost_load(n, options.value_of_lost_load)
    curves = costs.cost_curves(n)
    costs.withhold_from_pypsa(n, curves)
    limits = unit_limits(n, attributes.single_units(n))
    commitment.withhold_from_pypsa(n, limits)

    with (
        prepare.without_stranded_loads(n),
        kirchhoff.withheld_from_pypsa(n),
        expansion.losses_as_solved(n, reach if options.transmission_losses else {}),
    ):
        model = _pypsa_model(n, options)
    kirchhoff.add_voltage_law(model, n)
    kirchhoff.add_angle_limits(model, n)
    if len(limits.names) == attributes.active(n, "Generator").committable.sum() > 0:
        model.remove_constraints(list(commitment.IMPLIED))
    add_reserves(model, n)
    commitment.add_commitment(model, limits)
    terms = commitment.add_start_tiers(model, n, limits)
    hours = n.snapshot_weightings.objective.to_numpy()
    terms += costs.add_curves(model, curves, hours) + costs.add_constants(model, n, curves, hours)
    if terms:
        model.objective = model.objective.expression + expression(model, terms)
    add_security(model, n, options.branch_outages)
    return Formulation(n, limits, curves, notices)


def _pypsa_model(n: pypsa.Network, options: ModelOptions) -> linopy.Model:
    try:
        return n.optimize.create_model(
            transmission_losses=options.transmission_losses,
            consistency_check=False,
            include_objective_constant=False,
        )
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        if not str(error).startswith("Objective function could not be created"):
            raise InputError(f"PyPSA cannot build a model of this network: {error}") from error
    # The objective comes last, so a market in which PyPSA sees no cost is otherwise complete.
    n.model.objective = 0 * n.model.variables[next(iter(n.model.variables))].sum()
    return n.model
