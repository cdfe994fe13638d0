"""The default method's DCA: a penalty that rises, and a line search after each step."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.local.condensed import Iterate
from omlt_dca.engine.local.dca import is_complementary, run_dca
from omlt_dca.engine.local.penalty import Penalty, rho_unit
from omlt_dca.engine.local.settings import DCA
from omlt_dca.engine.local.subproblem import Subproblem
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array


@dataclass
class BoostedRule:
    """Anchor at the best point, on the true network, along the step that was just taken."""

    subproblem: Subproblem
    penalty: Penalty
    tolerance: float
    iterations_left: int
    best: Array
    pricing_rounds: float = DCA.pricing_rounds

    def next_anchor(self, iterate: Iterate, penalised: float) -> Array | None:
        problem = self.subproblem.problem
        direction = iterate.z - self.best
        steps = np.r_[
            0,
            np.minimum(
                2.0 ** np.arange(*DCA.line_search), _longest_step(problem, self.best, direction)
            ),
        ]
        points = problem.clip(self.best[:, None] + direction[:, None] * steps)
        merits = problem.merit(points)
        self.best = points[:, np.nanargmin(merits)]
        self.iterations_left -= 1
        stalled = merits[0] - np.nanmin(merits) <= self.tolerance and self.tolerance > 0
        if not self.iterations_left or (stalled and is_complementary(iterate)):
            return None
        if not is_complementary(iterate):
            self.penalty = self.penalty.times(DCA.raise_by)
        self.subproblem.move_to(self.best)
        return problem.neuron_inputs(self.best)


def first_penalty(problem: Problem, options: Options) -> Penalty:
    weight = DCA.first_penalty / np.sqrt(max(problem.unstable.sum(), 1))
    return Penalty.even(problem, options.rho or weight * rho_unit(problem))


def boosted_dca(problem: Problem, z: Array, options: Options, context: Context) -> Array:
    """A point at least as good as z. Integer variables keep their values."""
    tolerance = (
        DCA.tolerance if options.tolerance is None else options.tolerance / problem.units.cost
    )
    subproblem = Subproblem(problem, context, z)
    # The user's limit is on the whole solve. Only a tolerance of 0 lets one descent use all of it.
    iterations = (options.tolerance == 0 and options.iteration_limit) or DCA.iterations
    rule = BoostedRule(subproblem, first_penalty(problem, options), tolerance, iterations, z)
    run_dca(subproblem, problem.neuron_inputs(z), rule)
    return rule.best


def _longest_step(problem: Problem, z: Array, direction: Array) -> float:
    """How far the bounds allow. The whole step always fits, whatever rounding says."""
    moving = abs(direction) > tolerances.FEASIBLE
    room = np.where(direction > 0, problem.model.upper, problem.model.lower) - z
    return max(1.0, float((room[moving] / direction[moving]).min(initial=np.inf)))
