"""Successive LPs from fresh starts. Integers are relaxed, then chosen by a MILP, then held."""

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.heuristics.proposals import Proposals, Style
from omlt_dca.engine.local.successive import REACH, Descent, SuccessiveLps
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array

# The first planes are smoothed over this many of a neuron's spreads, to follow a network's trend.
WIDTH = 2.0


class Planes(Heuristic):
    name, multistart = "planes", True

    def cost(self) -> float | None:
        problem, model = self.problem, self.problem.model
        if problem.network.convolutional:
            return None
        # Planes say little of trees, of curvature, or of a whole step of an integer. Each big-M
        # weakens the relaxation, which HiGHS then cuts for long, and cannot be stopped.
        integer_inputs = (model.integer & model.network_inputs).any()
        blind = bool(model.trees) + self.shared.newton + integer_inputs
        milps = 2 + len(problem.structure.all("switch")) / 10 if model.integer.any() else 0
        return 15 * self.shared.lp_work * (1 + milps) * 3**blind

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        problem, report, end = self.problem, Report(), context.work + task.budget
        lps, least = SuccessiveLps(self.shared.planes, context), np.inf
        while report.starts < task.starts and (not report.starts or context.work < end):
            z = task.start(problem, not report.starts, rng)
            report.starts += 1
            if problem.model.is_discrete:
                descent = self._with_integers(z, lps, task, rng)
            else:
                descent = lps.descend(z, width=WIDTH * rng.random())
            if descent and descent.found:
                report.ends.append(descent.found)
                report.trials += [descent.found.cost] * (not self._starts_at_best(task))
            elif descent and (merit := lps.planes.merit(descent.x)) < least:
                report.near, least = descent.x, merit
        if problem.model.trees:  # its starts are blind to trees, so they agree for no reason
            report.trials = []
            report.exhausted = not (problem.model.placements or problem.model.integer.any())
        return report

    def _starts_at_best(self, task: Task) -> bool:
        return bool(
            task.turn % 2 and task.leading and task.elites and self.problem.model.integer.any()
        )

    def _with_integers(
        self, z: Array, lps: SuccessiveLps, task: Task, rng: np.random.Generator
    ) -> Descent | None:
        """Round z's relaxation by a small MILP. Go on to the whole MILP if that is promising.

        Planes are poor at a fractional point, so the whole MILP takes them at the rounded one, or
        by turns at the best point so far.
        """
        model, best = self.problem.model, None
        bounds, style = np.array([model.lower, model.upper]), list(Style)[task.turn % len(Style)]
        work = max(task.budget, 20 * self.shared.lp_work)
        if self._starts_at_best(task):
            z = task.elites[0].z
        elif (relaxed := lps.relax(z, WIDTH * rng.uniform(0.25, 1))) is None:
            return None
        elif not model.integer.any():
            return lps.descend(relaxed, REACH)
        else:
            z, margin = relaxed, tolerances.CONTRADICTION
            around = np.where(model.integer, [np.floor(z + margin), np.ceil(z - margin)], bounds)
            best = Proposals(lps, work, rng, with_trees=False).search(z, around, Style.TANGENT)
            z = best.x[: len(z)] if best else z
            cost = best.found.cost if best and best.found else np.inf
            hopeful = cost <= task.best + 100 * self.problem.resolution(task.best)
            if not (task.leading and hopeful if task.elites else cost == np.inf):
                return best
        return Proposals(lps, 3 * work, rng, with_trees=False).search(z, bounds, style) or best
