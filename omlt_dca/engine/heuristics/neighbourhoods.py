"""Large neighbourhood search: free some integers and features near the best point, for a MILP.

Each kind of neighbourhood has a *difficulty* between 0 and 1, which rises when its MILP is solved
with work to spare and falls when it is not, as in OR-Tools' CP-SAT.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.heuristics.proposals import Proposals, Style
from omlt_dca.engine.local.successive import SuccessiveLps
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array, Matrix

# A kind frees the share difficulty^k of the features, each within difficulty^(1 - k) of its range.
KINDS = 1.0, 0.0, 0.5
# The first neighbourhoods have about this many integers, or splits of the trees.
FIRST_SIZE = 40
# The least work that a MILP is given.
MILP_WORK = 0.1


class Neighbourhoods(Heuristic):
    name, needs_point = "neighbourhoods", True

    @cached_property
    def discrete(self) -> Array:
        """The variables that a neighbourhood frees or holds."""
        model = self.problem.model
        return np.flatnonzero(model.integer | model.features)

    @cached_property
    def graph(self) -> Matrix:
        """A row for each row and each response, with an entry for each of the host's x in it."""
        host = self.problem.host
        return sparse.vstack([abs(host.signals.matrix[1:]).sign(), 10 * host.wires], format="csr")

    def cost(self) -> float | None:
        if not len(self.discrete) or self.problem.network.convolutional:
            return None
        model = self.problem.model
        blind = (model.integer & model.network_inputs).any()
        return (MILP_WORK / 2 + 10 * self.shared.lp_work) * 3**blind

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        problem, planes = self.problem, self.shared.planes
        difficulty, count = task.memory or (np.full(len(KINDS), self._first_difficulty()), 0)
        difficulty, report, end = difficulty.copy(), Report(), context.work + task.budget
        lps = SuccessiveLps(planes, context)
        x = problem.host.lifted(task.elites[0].z) if task.elites else task.near
        assert x is not None  # it `needs_point`
        merit = task.best if task.elites else planes.merit(x)
        work = max(MILP_WORK + 20 * self.shared.lp_work, task.budget / 2)
        while True:
            context.limits.check()
            kind = count % len(KINDS) if problem.model.trees else 0
            count += 1
            box = self._draw(x, difficulty[kind], KINDS[kind], rng)
            proposals = Proposals(lps, work, rng, with_trees=True)
            style = list(Style)[rng.choice(len(Style))]
            descent = proposals.search(x[: problem.host.n], box, style, merit)
            searched_all = difficulty[kind] == 1 and proposals.strain < np.inf
            growth = np.clip(0.3 / max(proposals.strain, 0.1), 0.5, 1.5)
            if proposals.proposed and not descent:  # the planes hold only in a smaller one
                growth = min(growth, 0.6)
            difficulty[kind] = min(difficulty[kind] * growth, 1)
            if descent and descent.found:
                x, merit = problem.host.lifted(descent.found.z), descent.found.cost
                report.ends.append(descent.found)
            elif descent:
                report.near, x, merit = descent.x, descent.x, planes.merit(descent.x)
            elif searched_all:
                report.trials = [merit]
            if context.work >= end:
                report.memory = difficulty, count
                return report

    def _first_difficulty(self) -> float:
        model = self.problem.model
        splits = len(model.trees.ensemble.splits) if model.trees else 0
        return min(FIRST_SIZE / max(model.integer.sum() + splits, 1), 1.0)

    def _draw(self, x: Array, difficulty: float, kind: float, rng: np.random.Generator) -> Array:
        """The variables' bounds in a random neighbourhood of x."""
        model, z = self.problem.model, x[: self.problem.host.n]
        ranked = self.discrete[self._nearest_first(x, rng)]
        freed = len(ranked) * difficulty ** np.where(model.integer[ranked], 1, kind)
        held = model.mask(ranked[np.arange(len(ranked)) >= freed])
        in_place = np.where(model.integer, z, self.problem.cell(z))
        box = np.where(held, in_place, [model.lower, model.upper])
        shares = difficulty ** ((1 - kind) * rng.lognormal(0, 0.5, len(z)))
        reach = self._reach(shares, rng)
        return np.clip([z - reach, z + reach], *box)

    def _reach(self, shares: Array, rng: np.random.Generator) -> Array:
        """How far each variable may move. The trees' inputs get these shares of their ranges."""
        model, (low, high) = self.problem.model, self.problem.working
        span = np.maximum(high - low, 1e-6)
        trusted = span * min(10 ** rng.uniform(-1, 0.5), 1)  # a network's plane holds only nearby
        reach = np.where(self.shared.planes.moving, trusted, np.inf)
        reach = np.where(model.features & (shares < 1), np.minimum(reach, shares * span), reach)
        return np.where(model.integer, np.ceil(reach), reach)

    def _nearest_first(self, x: Array, rng: np.random.Generator) -> Array:
        """Rank the discrete variables by a random walk through the rows, from two random ones.

        If x misses some responses, the walk begins at one of those too.
        """
        graph, heat = self.graph, np.zeros(len(x))
        heat[rng.choice(self.discrete, 2)] = 1
        if (misses := abs(self.shared.planes.misses(x))).sum() > 1e-6:
            heat[rng.choice(self.problem.host.responses, p=misses / misses.sum())] = 10
        per_row, per_column = (1 / np.maximum(graph.sum(axis=axis), 1) for axis in (1, 0))
        for _ in range(8):
            heat = heat + (graph @ heat * per_row) @ graph * per_column
        return np.argsort(-(heat[self.discrete] + 1e-12) * rng.random(len(self.discrete)))
