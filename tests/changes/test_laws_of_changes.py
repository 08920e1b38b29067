"""The laws of `mixtures.changes` on a share of its markets, and the table of fates."""

import pypsa
import pytest
from helpers import mostly_slow
from mixtures.changes import changes

from mchp_pypsa import fates
from mchp_pypsa.checks import usage
from mchp_pypsa.formulation.network import attributes, terms

INFEASIBLE = (5, 10, 12, 21)
SEEDS = [seed for seed in range(30) if seed not in INFEASIBLE]
SEEDS += [175]  # It restates an interface that has no penalty.
SEEDS += [405]  # A transformer's angle binds where the carrier is not AC.


@pytest.mark.parametrize("seed", mostly_slow(SEEDS, 5))
def test_a_change_keeps_the_market(seed):
    assert changes(seed) != "infeasible"


def bearing_on_a_market():
    n = pypsa.Network()
    for kind in ("Bus", *usage.PRICED, terms.TABLE):
        component = n.c[kind]
        theirs = component.defaults.index[component.defaults.status != "Output"].drop("name")
        yield from ((kind, name) for name in theirs if not usage.is_idle(component, name))
        yield from ((kind, name) for name in attributes.OURS.get(kind, ()))
    yield from ((terms.TABLE, name) for names in terms.ATTRIBUTES.values() for name in names)
    for name in ("start_up_cost_2", "start_up_lag_12", "cost_step_1", "cost_step_mw_1"):
        yield "Generator", name
    yield from (("Link", name) for name in ("bus2", "efficiency2", "delay2", "cyclic_delay2"))
    yield from ((terms.TABLE, name) for name in ("penalty_2", "width_2"))
    yield "Bus", terms.ZONE


def test_every_attribute_has_a_fate():
    assert [each for each in bearing_on_a_market() if fates.fate_of(*each) is None] == []
    assert fates.fate_of("Generator", "inertia") is None


def test_every_fate_is_that_of_an_attribute():
    known = {fates.stem(name) for _, name in bearing_on_a_market()}
    assert {name for _, names, _ in fates.FATES for name in names.split()} <= known
