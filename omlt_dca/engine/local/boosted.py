"""The default method's DCA: a penalty that rises, and a line search after each step."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.local.condensed import Iterate
from omlt_dca.engine.local.dca import is_complementary, run_dca
from omlt_dca.engine.local.penalty import Penalty, rho_unit
from omlt_dca.engine.local.subproblem import Subproblem
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Journal
from omlt_dca.engine.settings import Settings
from omlt_dca.network.graph import Array

ITERATIONS = 8
# The region finish gains less than this more cheaply than DCA does.
TOLERANCE = 1e-4
# In scaled units, times the root of the number of neurons: a neuron's pull on the cost falls so.
FIRST_PENALTY, RAISE_BY = 100.0, 4.0
# Any solution of the restricted QP is a descent step, so pricing need not be run to its end.
PRICING_ROUNDS = 2
STRIDES = 2.0 ** np.arange(-2, 8)


@dataclass
class BoostedRule:
    """Anchor at the best point, on the true network, along the step that was just taken."""

    subproblem: Subproblem
    penalty: Penalty
    tolerance: float
    iterations_left: int
    best: Array
    pricing_rounds: float = PRICING_ROUNDS

    def next_anchor(self, iterate: Iterate, penalised: float) -> Array | None:
        problem = self.subproblem.problem
        direction = iterate.z - self.best
        strides = np.r_[0, np.minimum(STRIDES, _longest_stride(problem, self.best, direction))]
        points = problem.clip(self.best[:, None] + direction[:, None] * strides)
        merits = problem.merit(points)
        self.best = points[:, np.nanargmin(merits)]
        self.iterations_left -= 1
        stalled = merits[0] - np.nanmin(merits) <= self.tolerance and self.tolerance > 0
        if not self.iterations_left or (stalled and is_complementary(iterate)):
            return None
        if not is_complementary(iterate):
            self.penalty = self.penalty.times(RAISE_BY)
        self.subproblem.move_to(self.best)
        return problem.neuron_inputs(self.best)


def first_penalty(problem: Problem, settings: Settings) -> Penalty:
    weight = FIRST_PENALTY / np.sqrt(max(problem.unstable.sum(), 1))
    return Penalty.even(problem, settings.rho or weight * rho_unit(problem))


def boosted_dca(problem: Problem, z: Array, settings: Settings, journal: Journal) -> Array:
    """A point at least as good as z. Integer variables keep their values."""
    tolerance = TOLERANCE if settings.tolerance is None else settings.tolerance / problem.units.cost
    subproblem = Subproblem(problem, journal, z)
    iterations = settings.iteration_limit or ITERATIONS
    rule = BoostedRule(subproblem, first_penalty(problem, settings), tolerance, iterations, z)
    run_dca(subproblem, problem.neuron_inputs(z), rule)
    return rule.best


def _longest_stride(problem: Problem, z: Array, direction: Array) -> float:
    """How far the bounds allow. The whole step always fits, whatever rounding says."""
    moving = abs(direction) > tolerances.FEASIBLE
    room = np.where(direction > 0, problem.model.upper, problem.model.lower) - z
    return max(1.0, float((room[moving] / direction[moving]).min(initial=np.inf)))
