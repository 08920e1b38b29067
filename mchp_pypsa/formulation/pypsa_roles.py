"""The roles of the variables and constraints that PyPSA and linopy add.

Their names are all that they tell of themselves, so this is the one place where names are read.
Each pattern must match a whole name. tests/project/test_internals.py checks that each is still
used.
"""

from mchp_pypsa import internals
from mchp_pypsa.formulation.roles import Measure, Roles, RowRole, VariableRole
from mchp_pypsa.market import units
from mchp_pypsa.market.kinds import BALANCE, CONSTRAINT, LOSS_CURVE

GLOBAL = "GlobalConstraint-"  # PyPSA's users begin their own priced rows with this too

_BRANCH = "(Line|Transformer)"
_ANY = "(Generator|StorageUnit|Store|Link|Process|Line|Transformer)"
_OUTPUT_LIMIT = rf"{_ANY}-(fix|ext|com|com-mod|com-ext)-p(_dispatch|_store)?"

MAXIMUM_OUTPUT = RowRole("the maximum output", "MW")
MINIMUM_OUTPUT = RowRole("the minimum output", "MW")
RAMP_UP = RowRole("the ramp-up limit", "MW")
RAMP_DOWN = RowRole("the ramp-down limit", "MW")
TIME_ON = RowRole("the time on")
TIME_OFF = RowRole("the time off")
ANGLE = RowRole("the limit on the angle")

VARIABLES = {
    "Generator-p": VariableRole(table="dispatch", unit_column=units.OUTPUT),
    "Generator-status": VariableRole(table="status", is_status=True, unit_column=units.STATUS),
    "Generator-start_up": VariableRole(unit_column=units.START),
    "Generator-shut_down": VariableRole(unit_column=units.STOP),
    "(Link|Process)-p": VariableRole(table="dispatch", is_flow=True),
    "(Link|Process)-status": VariableRole(table="status", is_status=True),
    "Store-p|StorageUnit-p_dispatch": VariableRole(table="dispatch"),
    "StorageUnit-p_store": VariableRole(table="dispatch", sign=-1),
    "Store-e|StorageUnit-state_of_charge": VariableRole(table="state_of_charge"),
    f"{_BRANCH}-s": VariableRole(is_flow=True),
    f"{_BRANCH}-loss": VariableRole(is_loss=True),
    "Transformer-phase_shift": VariableRole(Measure.NUMBER),
    rf"{_ANY}-maintenance\w*": VariableRole(Measure.NUMBER),
    rf"{_ANY}-\w*cost_piecewise": VariableRole(Measure.MONEY),
    f".*({'|'.join(internals.PIECE_WEIGHTS)})": VariableRole(Measure.NUMBER),
    f".*({'|'.join(internals.PIECE_BINARIES)})": VariableRole(is_segment=True),
}

ROWS = {
    r"Bus(-meshed-\d+)?-nodal_balance": RowRole(
        "the balance", "MW", is_physics=True, priced_as=BALANCE
    ),
    f"{GLOBAL}.*": RowRole(priced_as=CONSTRAINT),
    f"{_BRANCH}-(fix|ext)-s-(lower|upper)": RowRole("the rating", "MW"),
    f"{_BRANCH}-v_ang(-var)?-(lower|upper)": ANGLE,
    f"{_BRANCH}-loss_(upper|tangents-.*|secants-.*)": RowRole(on_grid=LOSS_CURVE),
    f"{_OUTPUT_LIMIT}-upper(-bigM|-cap)?": MAXIMUM_OUTPUT,
    f"{_OUTPUT_LIMIT}-lower(-nonneg)?": MINIMUM_OUTPUT,
    f"{_ANY}-p-ramp_limit_up(-.*-bigM)?": RAMP_UP,
    f"{_ANY}-p-ramp_limit_down(-.*-bigM)?": RAMP_DOWN,
    f"{_ANY}-com-up-time": TIME_ON,
    f"{_ANY}-com-down-time": TIME_OFF,
    f"{_ANY}-com-transition-(start-up|shut-down)": RowRole(is_physics=True),
    rf"{_ANY}-\w+_set": RowRole("the set value"),
    f"{_ANY}-energy_balance": RowRole("the energy balance", "MWh"),
    f"{_ANY}-(fix|ext)-(e|state_of_charge)-(lower|upper)": RowRole("the limit on the level", "MWh"),
    "Generator-e_sum_(min|max)": RowRole("the limit on energy", "MWh"),
}


def pypsa_roles() -> Roles:
    """The roles of a model to which no family has added anything yet."""
    return Roles(VARIABLES, ROWS)


def component_of(name: str) -> str:
    """PyPSA begins the name of a variable or constraint with its kind of component."""
    return name.partition("-")[0]
