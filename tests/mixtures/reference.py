"""PyPSA's own model of the markets, with the attributes that it lacks as the plainest of rows."""

import copy
import re
from itertools import product
from types import SimpleNamespace

import highspy
import numpy as np
import pandas as pd
from pypsa.descriptors import nominal_attrs
from pypsa.optimization.abstract import _add_security_constraints
from scipy import sparse

BIG = 2000.0  # MW, beyond any unit's range
SOLVER = {"output_flag": False, "mip_rel_gap": 0.0, "presolve": "off", "time_limit": 10.0}
STATUS = highspy.HighsModelStatus


def seeds_of(names):
    return np.array([int(re.search(r"\d+", name)[0]) for name in names])


class Reference:
    def __init__(self, given, mixtures):
        self.given, self.n = given, copy.deepcopy(given)
        n, options, self.built = self.n, mixtures[0].options, {}
        for kind in ("Line", "Transformer"):  # PyPSA's outage factors trip over inactive ones
            n.remove(kind, n.c[kind].static.query("not active").index)
        if options["value_of_lost_load"]:
            self._offer_lost_load(options["value_of_lost_load"])
        self._hide_floorless_ramps()
        n.calculate_dependent_values()  # as n.optimize() does in its checks
        losses = {"transmission_losses": options["transmission_losses"]}
        n.optimize.create_model(include_objective_constant=False, consistency_check=False, **losses)
        if lost := [branch for each in mixtures for branch in each.lost]:
            self._add_outages(pd.MultiIndex.from_tuples(lost))

        self.matrices = matrices = n.model.matrices
        self.seed, self.columns = np.zeros(len(matrices.vlabels), int), {}
        for name, variable in n.model.variables.items():
            table = variable.labels.transpose("name", ...)
            at = pd.Index(matrices.vlabels).get_indexer(table.values.ravel()).reshape(table.shape)
            for owner, seed, own in zip(table["name"].values, seeds_of(table["name"].values), at):
                self.seed[own[own >= 0]], self.columns[name, owner] = seed, own

    def _offer_lost_load(self, value):
        n = self.n
        taken = (n.get_switchable_as_dense("Load", "p_set") * -n.loads["sign"]).clip(lower=0)
        shed = {"bus": n.loads.bus, "p_nom": 1, "p_max_pu": taken, "marginal_cost": value}
        n.add("Generator", n.loads.index, " shed", **shed)

    def _hide_floorless_ramps(self):
        units, series = self.n.generators, self.n.generators_t
        floorless = units.index[units.get("ramp_floors", units.bus).isin([False])]
        units.loc[floorless, units.filter(like="ramp_limit").columns] = np.nan
        for name in ("ramp_limit_up", "ramp_limit_down"):
            series[name] = series[name].drop(columns=floorless, errors="ignore")

    def _add_outages(self, lost):
        """As in optimize_security_constrained, with emergency ratings put in afterwards."""
        n = self.n
        for island in n.sub_networks.obj:
            # It fails on a family of ratings that has no branch in the island.
            inside = island.branches_i().get_level_values(1)
            ratings = {
                name: rows
                for name, rows in n.model.constraints.items()
                if name.endswith(("-s-lower", "-s-upper"))
                and inside.isin(rows.indexes["name"]).any()
            }
            model = SimpleNamespace(
                variables=n.model.variables,
                constraints=ratings,
                add_constraints=n.model.add_constraints,
            )
            _add_security_constraints(model, island, lost, {}, "")
        for name, rows in n.model.constraints.items():
            kind = n.c[name.split("-")[0]] if "-security-" in name else None
            if kind is not None and "s_nom_emergency" in {*kind.static, *kind.dynamic}:
                rating = kind.da["s_nom_emergency"].sel(name=rows.indexes["name"]).astype(float)
                rating = (-1 if "lower" in name else 1) * rating.broadcast_like(rows.rhs)
                outage = next(dim for dim in rows.rhs.dims if dim.endswith("outage"))
                others = rows.rhs[outage] != rows.rhs["name"]
                rows.update(rhs=rating.where(others).fillna(rows.rhs))

    def least_cost(self, mixture):
        """Without capital costs. Infinite if infeasible, and NaN if HiGHS fails."""
        given, mine = self.matrices, self.seed == mixture.seed
        rows = abs(given.A) @ mine > 0
        matrix, sense, level = (
            sparse.csr_array(given.A)[rows][:, mine],
            given.sense[rows],
            given.b[rows],
        )
        curvature = np.zeros(mine.sum()) if given.Q is None else given.Q.diagonal()[mine]
        integer = (given.vtypes[mine] != "C") & (not curvature.any())
        highs = highspy.Highs()
        for name, value in SOLVER.items():
            highs.setOptionValue(name, value)
        highs.passModel(
            *(mine.sum(), rows.sum(), matrix.nnz, 2, 1, 0.0),
            *(given.c[mine], given.lb[mine], given.ub[mine]),
            *(np.where(sense == "<", -np.inf, level), np.where(sense == ">", np.inf, level)),
            *(matrix.indptr, matrix.indices, matrix.data, integer),
        )
        every, place = highs.getVariables(), np.cumsum(mine) - 1

        def variables(family, name):
            return [every[k] for k in place[self.columns.get((family, name), [])]]

        PlainRows(highs, variables, mixture, self.n).add()
        if curvature.any():
            names = [key for key in self.columns if key[0].endswith("-status")]
            statuses = [place[k] for key in names for k in self.columns[key] if mine[k]]
            return _by_enumeration(highs, curvature, np.array(statuses, int))
        cost = _solved(highs)
        for (family, name), at in self.columns.items() if cost < np.inf else ():
            if family.endswith("_nom") and mine[at]:
                self.built[family, name] = size = highs.val(every[place[at]])
                cost -= given.c[at] * size
        return cost

    def pin_capacities(self, n):
        for kind, nominal in nominal_attrs.items():
            names = n.c[kind].static.index
            sizes = [max(self.built.get((f"{kind}-{nominal}", name), 0.0), 0.0) for name in names]
            n.c[kind].static[f"{nominal}_opt"] = sizes
        n._objective = 0.0

    def solve_into(self, n):
        """Give `n` the outputs of PyPSA's own solve. Returns the cost without capital costs."""
        solved, capital = self.n, 0.0
        assert solved.optimize.solve_model(solver_options=SOLVER) == ("ok", "optimal")
        for component in n.components:
            theirs, defaults = solved.c[component.name], component.defaults
            for name in defaults.index[defaults.status == "Output"]:
                if name in component.dynamic:
                    kept = theirs.dynamic[name].columns.intersection(component.static.index)
                    component.dynamic[name] = theirs.dynamic[name][kept]
                elif name.endswith("_nom_opt"):
                    component.static[name] = theirs.static[name]
                    built = theirs.static.query(f"active and {name[:5]}_extendable")
                    capital += built[name] @ (built.capital_cost + built.fom_cost)
        n._objective = solved.objective
        return solved.objective - capital


def _solved(highs):
    highs.run()
    value = highs.getInfo().objective_function_value
    return {STATUS.kOptimal: value, STATUS.kInfeasible: np.inf}.get(highs.getModelStatus(), np.nan)


def _by_enumeration(highs, curvature, statuses):
    """HiGHS solves no quadratic program with integers, so each commitment is tried in turn."""
    size, costs = highs.getNumCol(), []
    hessian = sparse.csc_array(
        sparse.diags_array(np.r_[curvature, np.zeros(size - len(curvature))])
    )
    highs.passHessian(size, hessian.nnz, 1, hessian.indptr, hessian.indices, hessian.data)
    highs.setOptionValue("time_limit", 1.0)
    for values in map(np.array, product((0.0, 1.0), repeat=len(statuses))):
        highs.changeColsBounds(len(statuses), statuses, values, values)
        highs.clearSolver()
        costs.append(_solved(highs))
    return np.min(costs)


class PlainRows:
    """What the manual says of each of our attributes, with big-M rows and no cleverness."""

    def __init__(self, highs, variables, mixture, n):
        self.highs, self.variables, self.mixture, self.n = highs, variables, mixture, n
        self.steps, self.one = range(mixture.count), 1 * highs.addVariable(1, 1)

    def add(self):
        held = []
        for kind, name, given in self.mixture.parts if self.mixture.ours else ():
            if given.get("active", True) and "spinning_reserve" in given:
                held += self._unit(name, given)
            elif given.get("active", True) and "s_nom" in given:
                self._angles(kind, name, given)
        for reserves in zip(*held):
            self.highs.addConstr(sum(reserves) >= self.mixture.reserve)

    def _at(self, given, attribute, default=np.nan):
        return np.broadcast_to(given.get(attribute, default), len(self.steps)).astype(float)

    def _charge(self, cost, amount):
        self.highs.addConstr(self.highs.addVariable(0, obj=cost) - amount >= 0)

    def _unit(self, name, unit):
        add, hours = self.highs.addConstr, self.n.snapshot_weightings.objective.to_numpy()
        p = [1 * each for each in self.variables("Generator-p", name)]
        on = [1 * each for each in self.variables("Generator-status", name)] or [self.one] * len(p)
        off_for = unit.get("down_time_before", 0)
        was_on = unit.get("up_time_before", 1) > 0 and not off_for

        def on_at(t):
            return on[t] if t >= 0 else float(was_on or 0 < off_for < -t) * self.one

        offers = unit["spinning_reserve"]
        reserve = [1 * self.highs.addVariable(0, np.inf if offers else 0) for _ in p]
        for t in self.steps:
            self._charge(unit.get("fixed_cost", 0) * hours[t], on[t])
            if "start_up_lag_2" in unit:
                lately = sum(on_at(t - k - 1) for k in range(unit["start_up_lag_2"]))
                extra = unit["start_up_cost_2"] - self._at(unit, "start_up_cost", 0)[t]
                self._charge(extra, on[t] - lately)
            add(on[t] >= unit.get("must_run", False))
            if not np.isnan(told := self._at(unit, "status_set")[t]):
                add(on[t] == float(told))
            if offers:
                most = self._at(unit, "p_max_pu", 1)[t] * unit["p_nom"]
                add(p[t] + reserve[t] - most * on[t] <= 0)
        if offers or not unit.get("ramp_floors", True):
            self._ramps(unit, p, reserve, on_at, unit.get("p_init", np.nan) if was_on else 0.0)
        return [reserve] * offers

    def _ramps(self, unit, p, reserve, on_at, before):
        """Reserve counts against the ramp-up, start-up and shut-down limits."""
        add, size = self.highs.addConstr, unit["p_nom"]
        for t in self.steps[int(np.isnan(before)) :]:
            last = p[t - 1] if t else before * self.one
            was, now = on_at(t - 1), on_at(t)
            unless_running = BIG * (2 * self.one - was - now)
            up, down, start, stop = (
                self._at(unit, f"ramp_limit_{way}")[t]
                for way in ("up", "down", "start_up", "shut_down")
            )
            if not np.isnan([up, start]).all():
                add(p[t] + reserve[t] - last - unless_running <= np.nan_to_num(up, nan=1) * size)
                add(p[t] + reserve[t] - BIG * was <= np.nan_to_num(start, nan=1) * size)
            if not np.isnan([down, stop]).all():
                add(last - p[t] - unless_running <= np.nan_to_num(down, nan=1) * size)
                top = last + reserve[t - 1] if t else last
                add(top - BIG * (now + self.one - was) <= np.nan_to_num(stop, nan=1) * size)

    def _angles(self, kind, name, branch):
        static = self.n.c[kind].static.loc[name]
        fixed = self._at(branch, "phase_shift", static.get("phase_shift", 0)) * 1.0
        shifts = self.variables(f"{kind}-phase_shift", name) or [each * self.one for each in fixed]
        for flow, shift in zip(self.variables(f"{kind}-s", name), shifts):
            angle = np.degrees(static.x_pu_eff) * flow + shift
            self.highs.addConstr(angle >= branch.get("v_ang_lower", -1e9))
            self.highs.addConstr(angle <= branch.get("v_ang_upper", 1e9))
