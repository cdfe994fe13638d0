"""Awkward generated models, and a judge of each claim about them in rational arithmetic."""

import itertools
import traceback
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from omlt_dca import ComplementarityReluFormulation
from tests.support import rational
from tests.support.generated import definition, forward
from tests.support.problems import Layers
from tests.support.promise import keeps_the_promise

# A claim is false if it is off by this share of the spread of what it is about.
TOLERANCE = 1e-6
# A solve of ten neurons that needs this long has hung.
HANG_SECONDS = 30
ROUNDING = 1e-15  # a constant cost has no slack, and a twin still computes it through rows
MODES = {
    "default": {},
    "few starts": {"starts": 4},
    "paper": {"method": "paper", "iteration_limit": 40},
    "proof": {"starts": 4, "rel_gap": 0},
}
HONEST = ("global optimum", "local optimum", "feasible", "proven infeasible", "no point")


@dataclass
class Case:
    layers: Layers
    lower: np.ndarray
    upper: np.ndarray
    rows: list[rational.Row]
    cost: np.ndarray
    spread: np.ndarray  # of the inputs and the outputs, with what rounding can hide in them
    penalty: tuple[rational.Row, float] | None = None  # a row that may be missed, at this price

    @property
    def slack(self) -> float:
        """Objectives that differ by no more than this are equal."""
        return TOLERANCE * float(abs(self.cost) @ self.spread)

    @cached_property
    def optimum(self) -> Fraction | None:
        return self.minimum()

    def minimum(self, centre: Any = None, radius: float = 1) -> Fraction | None:
        lower, upper = self.lower, self.upper
        if centre is not None:
            reach = radius * (upper - lower)
            lower, upper = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        return rational.minimum(self.layers, lower, upper, self.rows, self.cost, self.penalty)


@dataclass(frozen=True)
class Verdict:
    words: str
    objective: float | None = None


def awkward_layers(rng: np.random.Generator, inputs: int) -> Layers:
    sizes = [inputs, *rng.integers(1, 6, rng.integers(1, 4)).tolist(), 2]
    whole, no_bias, rescaled, wild = rng.random(4) < (0.25, 0.2, 0.25, 0.15)
    layers, units = [], np.ones(inputs)
    for n, m in itertools.pairwise(sizes):
        table = rng.normal(size=(m, n + 1))
        table = np.rint(table) if whole else table  # many kinks through one point
        table *= 10 ** rng.uniform(-6, 6, table.shape) if wild else 1
        table[:, -1] *= 0 if no_bias else 0.5
        if rng.random() < 0.3:  # a duplicate, or its mirror image
            table[rng.integers(m)] = table[rng.integers(m)] * rng.choice([1, -1, 2])
        if rng.random() < 0.2:  # dead
            table[rng.integers(m), -1] = -1e3 * abs(table).sum()
        if rng.random() < 0.1:  # always 0
            table[rng.integers(m)] = 0
        if rng.random() < 0.02:  # a constant network
            table[:, :-1] = 0
        own = 10 ** rng.uniform(-3, 3, m) if rescaled else np.ones(m)
        layers.append((own[:, None] * table[:, :-1] / units, own * table[:, -1]))
        units = own
    return layers


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 4))
    layers = awkward_layers(rng, n)
    lower = rng.choice([-1.0, 0.0, -0.3], n)
    upper = np.where((rng.random(n) < 0.12) | (np.arange(n) >= 2), lower, 1.0)
    points = np.vstack([rng.uniform(lower, upper, (100, n)), lower, upper])
    seen = np.hstack([points, forward(layers, points)])
    sizes = forward([(abs(w), abs(b)) for w, b in layers], np.ones(n))
    spread = np.ptp(seen, axis=0) + 1e-3 * np.r_[np.ones(n), sizes]
    scale = np.where(spread > 0, spread, 1)

    def combination() -> np.ndarray:
        weights = rng.normal(size=n + 2) * (rng.random(n + 2) < 0.6) / scale
        return weights * 10 ** rng.uniform(-4, 4) if rng.random() < 0.3 else weights

    rows: list[rational.Row] = []
    for _ in range(rng.integers(0, 4)):
        weights = combination()
        if rows and rng.random() < 0.5:  # repeated, or nearly parallel
            weights = rows[-1][0] * (
                1 + rng.choice([0, 1e-12, 1e-8, 1e-5]) * rng.normal(size=n + 2)
            )
        level = float(seen[rng.integers(len(seen))] @ weights)
        if rows and rng.random() < 0.3:
            level = next(side for side in rows[-1][1:] if side is not None)
        level += (rng.random() < 0.15) * rng.normal() * float(abs(weights) @ spread)
        rows.append((weights, *[(level, None), (None, level), (level, level)][rng.integers(3)]))
    cost = combination()
    cost[n] += 1 / scale[n]
    return Case(layers, lower, upper, rows, cost, spread)


def build(case: Case) -> Any:
    model = pyo.ConcreteModel()
    model.nn = OmltBlock()
    network = definition(case.layers, case.lower, case.upper)
    model.nn.build_formulation(ComplementarityReluFormulation(network))
    variables = [*model.nn.inputs.values(), *model.nn.outputs.values()]

    def total(weights: np.ndarray) -> Any:
        return sum(w * variable for w, variable in zip(weights.tolist(), variables, strict=True))

    model.rows = pyo.ConstraintList()
    for weights, floor, ceiling in case.rows:
        model.rows.add((floor, total(weights), ceiling))
    model.cost = pyo.Objective(expr=total(case.cost))
    model.integer_cost = pyo.Expression(expr=0)  # the part of the cost that integers make up
    model.first_input_cap = pyo.Expression(expr=np.inf)  # what they allow the first input
    return model


def mode_of(seed: int) -> str:
    return ("default", "paper", "proof", "few starts", "few starts")[seed % 5]


def verdict(seed: int) -> str:
    case = draw(seed)
    return judge(case, build(case), mode_of(seed)).words


def judge(case: Case, model: Any, mode: str) -> Verdict:
    """Solve a model that states the case, and check every claim of the result."""
    try:
        results = SolverFactory("dca").solve(
            model,
            time_limit=HANG_SECONDS,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **MODES[mode],
        )
    except Exception:
        traceback.print_exc()
        return Verdict("crash")
    stop, optimum, bound = results.termination_condition, case.optimum, results.objective_bound
    if stop is TerminationCondition.maxTimeLimit:
        return Verdict("hang")
    if stop is TerminationCondition.unbounded:
        return Verdict("falsely unbounded")
    if stop is TerminationCondition.provenInfeasible:
        return Verdict("proven infeasible" if optimum is None else "falsely proven infeasible")
    if None not in (optimum, bound) and bound > optimum + min(case.slack, _gap(optimum)):
        return Verdict("false bound")
    if results.solution_status is SolutionStatus.noSolution:
        return Verdict("no point")
    results.solution_loader.load_vars()
    return Verdict(_judge_point(case, model, mode, results), results.incumbent_objective)


def _judge_point(case: Case, model: Any, mode: str, results: Any) -> str:
    x = np.array([variable.value for variable in model.nn.inputs.values()])
    true, value, slack = rational.columns(case.layers, x), results.incumbent_objective, case.slack
    outputs = np.array([variable.value for variable in model.nn.outputs.values()])
    if (
        not (_feasible(case, x, true) and keeps_the_promise(model))
        or (abs(outputs - true[len(x) :]) > TOLERANCE * case.spread[len(x) :]).any()
        or abs(value - pyo.value(model.cost)) > slack
    ):
        return "falsely feasible"
    if results.solution_status is not SolutionStatus.optimal:
        return "feasible"
    if mode == "proof" and value - results.objective_bound > _gap(value):
        return "falsely proven optimal"
    if case.optimum is None or value <= case.optimum + slack + ROUNDING:
        return "global optimum"
    if mode == "proof":
        return "falsely proven optimal"
    # Away from a local optimum, the cost falls within every radius, with the integers held.
    value -= pyo.value(model.integer_cost)
    slack += 1e-10 * abs(value)  # a penalty that is paid may dwarf the rest
    if (cap := pyo.value(model.first_input_cap)) < case.upper[0]:
        first = np.eye(len(case.cost))[0]
        case = replace(case, rows=[*case.rows, (first, None, cap)])
    nearby = [(case.minimum(x, radius), radius) for radius in (1e-3, 1e-5)]
    falls = all(least is not None and least < value - 100 * slack * r for least, r in nearby)
    return "falsely optimal" if falls else "local optimum"


def _gap(objective: Any) -> float:
    """What the manual allows between a proven objective and its bound, with ``rel_gap=0``."""
    return max(1e-6, 1e-8 * abs(float(objective)))


def _feasible(case: Case, x: np.ndarray, true: np.ndarray) -> bool:
    for weights, floor, ceiling in case.rows:
        value, slack = rational.exact(weights) @ true, TOLERANCE * float(abs(weights) @ case.spread)
        if (floor is not None and value < floor - slack) or (
            ceiling is not None and value > ceiling + slack
        ):
            return False
    return bool((abs(x - x.clip(case.lower, case.upper)) <= TOLERANCE).all())
