"""DCA from the convex relaxation, in which each step is one warm LP.

Each neuron's y and v lie in the triangle that is their convex hull. The penalty on min(y, v) is
concave, so DCA's step prices the smaller of the two, and only the LP's cost changes. It needs no
start, and it keeps every row all the way, so it suits equalities on the networks' outputs.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.local.dca import offer, rho_unit
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Step
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.network.graph import Array

if TYPE_CHECKING:
    from omlt_dca.engine.proof.programs.duality import BoundingLp
    from omlt_dca.engine.proof.programs.relaxation import Relaxation

MOST_STEPS = 30
# The first penalty is this share of the cost's spread, and it then grows by this factor a step.
FIRST_PENALTY, GROWTH = 0.05, 2.0


class Dca(Heuristic):
    name, multistart = "dca", True

    @cached_property
    def relaxation(self) -> "Relaxation":
        from omlt_dca.engine.proof.goal import Goal
        from omlt_dca.engine.proof.programs.relaxation import relax

        goal = Goal(self.problem, Context(), IncumbentPool(lambda _: None), 0.0)
        return relax(goal, self.problem.box, 0.0)

    def cost(self) -> float | None:
        problem, model = self.problem, self.problem.model
        beyond_an_lp = problem.curved or model.is_discrete or model.n_residuals
        if beyond_an_lp or problem.network.convolutional or not problem.unstable.any():
            return None
        if not problem.soft_equalities:  # then the other members reach the rows sooner
            return None
        entries = sum(m.size for layer in problem.network.layers for _, m in layer.terms)
        lps = self.shared.cold_lp_work + 20 * self.shared.lp_work
        return float(lps + 1e-8 * entries * problem.unstable.sum())

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        from omlt_dca.engine.proof.programs.duality import BoundingLp

        problem, relaxation, report = self.problem, self.relaxation, Report()
        lp, end = BoundingLp(relaxation.with_hulls()), context.work + task.budget
        if (relaxed := lp.solve(context).x) is None:
            return Report(exhausted=True)
        a, best = relaxed[relaxation.y] - relaxed[relaxation.v], task.elites[:1]
        unit = 1 / max(np.minimum(relaxed[relaxation.y], relaxed[relaxation.v]).sum(), 1e-3)
        while report.starts < task.starts and (not report.starts or context.work < end):
            first, report.starts = not (task.turn or report.starts), report.starts + 1
            signs, weights = a > 0, np.full(len(a), FIRST_PENALTY * unit)
            if hop := bool(best) and not first and rng.random() < 0.5:
                signs = problem.neuron_inputs(best[0].z)[relaxation.neurons] > 0
            if not first:  # some signs are turned, and insisted on
                turned = rng.random(len(a)) < rng.uniform(0.03, 0.2 if hop else 0.5)
                signs ^= turned
                level = 10 ** rng.uniform(0, 1.5)
                weights *= level * rng.lognormal(0, 1, len(a)) * (1 + 10 * turned)
            z = self._descend(lp, signs, weights, context)
            if z is not None and (found := walk(problem, z, context)):
                report.ends.append(found)
                report.trials += [found.cost] * (not hop)
                best = (min([*best, found], key=lambda each: each.cost),)
        return report

    def _descend(
        self, lp: "BoundingLp", signs: Array, weights: Array, context: Context
    ) -> Array | None:
        """Raise the weights until the point is complementary. The first step prices `signs`."""
        problem, relaxation, z = self.problem, self.relaxation, None
        y, v, own = relaxation.y, relaxation.v, lp.program.cost
        for _ in range(MOST_STEPS):
            context.limits.check()
            cost = own.copy()
            cost[np.where(signs, v, y)] += weights
            lp.set_cost(cost)
            if (x := lp.solve(context).x) is None:
                break
            z, value = problem.clip(x[: problem.host.n]), own @ x + relaxation.offset
            overlap = np.minimum(x[y], x[v])
            products = (x[y] * x[v]) @ problem.neuron_units[relaxation.neurons] ** 2
            rho = weights.mean() * rho_unit(problem) if len(y) else 0.0
            offer(problem, context, z)
            context.log.record(Step("dca", z, value, value + weights @ overlap, products, rho))
            if overlap.max(initial=0) <= tolerances.COMPLEMENTARY:
                break
            signs = np.where(abs(x[y] - x[v]) > tolerances.KINK, x[y] > x[v], ~signs)
            weights = GROWTH * weights
        return z
