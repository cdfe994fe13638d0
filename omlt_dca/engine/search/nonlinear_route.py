"""The route for a large nonlinear host, such as AC power flow: a nonlinear solve from each start.

Gradient descent cannot hold hundreds of nonlinear equalities, and Newton's method can. A start
keeps the host's variables at the user's values, which are usually chosen to suit that method, and
draws the networks' inputs.
"""

import numpy as np

from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.search.route import Round, RoundPlan, Route, SearchHistory
from omlt_dca.engine.search.settings import SIZES
from omlt_dca.engine.search.starts import draw_starts
from omlt_dca.network.graph import Array


def has_large_nonlinear_host(problem: Problem) -> bool:
    model = problem.model
    if model.integer.any() or not any(placement.formulas for placement in model.placements):
        return False
    defining = sum(len(step) for step in problem.order.steps if not isinstance(step, int))
    equalities = int((model.row_lower == model.row_upper).sum())
    return equalities - defining > SIZES.soft_equalities


class NonlinearRoute(Route):
    description = "a nonlinear solve from each start, since the host has many nonlinear equalities"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        starts = int(np.clip(SIZES.round_variables // problem.model.n_variables, 1, 8))
        self.plan = RoundPlan(starts, patience=2, most_rounds=8)
        trained = [p.inputs for p in problem.model.placements if not p.formulas]
        self.drawn = np.concatenate(trained) if trained else slice(None)

    def run(self, task: Round, context: Context) -> SearchHistory:
        rng, solved = (
            np.random.default_rng([self.options.seed, task.number]),
            set(task.history.solved),
        )
        new = SearchHistory()
        for z in self._starts(task, rng).T:
            context.limits.check()
            new.minima += filter(None, [self.descend(z, context, solved)])
        new.solved = solved - task.history.solved
        return new

    def _starts(self, task: Round, rng: np.random.Generator) -> Array:
        """The first is the user's own. Now and then a round draws all the variables."""
        problem = self.problem
        draws = draw_starts(problem, task.starts, np.zeros(0), rng).points
        if task.number % 4 == 3:
            return draws
        own = np.mean(problem.working, axis=0)
        if task.history.minima:
            own = task.history.minima[0].z
        elif task.given is not None:
            own = np.where(np.isnan(task.given), own, task.given)
        points = np.tile(problem.clip(own)[:, None], task.starts)
        first = int(task.number == 0)
        points[self.drawn, first:] = draws[self.drawn, first:]
        return points
