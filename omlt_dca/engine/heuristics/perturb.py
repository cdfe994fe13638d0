"""Basin hopping: change some variables of a good point, solve locally, and keep any gain.

A hop keeps most of the point, so it can mend one part at a time: one unit's operating mode in a
flowsheet, or one well's route in an oil field.
"""

from functools import cached_property

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.heuristics.moves import Moves
from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.local.successive import REACH, SuccessiveLps
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array

# A hop draws anew a share of the predictors' inputs from this range, and at most so many.
SHARE, MOST_REDRAWN = (0.2, 0.6), 20


class Perturb(Heuristic):
    name, multistart = "perturb", True

    @cached_property
    def moves(self) -> Moves:
        """The moves of the integers."""
        integers, width = np.flatnonzero(self.problem.model.integer), self.problem.host.width
        copies = Affine(picks(integers, width).T.tocsr(), np.zeros(width))
        return Moves(self.problem, integers, copies)

    def cost(self) -> float | None:
        problem, integer = self.problem, self.problem.model.integer
        if problem.network.convolutional or not (problem.model.network_inputs & ~integer).any():
            return None
        if integer.any() and integer[problem.structure.decisions].all():
            return None  # a local solve would have nothing to move
        # A local solve does not choose integers, and among many a random change rarely gains.
        handicap = 1 + integer.sum() / 10
        return (8 if self.shared.newton else 40) * self.shared.lp_work * handicap

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        problem, report, end = self.problem, Report(), context.work + task.budget
        lps, seen = SuccessiveLps(self.shared.planes, context), set(task.memory or ())
        best = task.elites[0] if task.elites else None
        while report.starts < task.starts and (not report.starts or context.work < end):
            report.starts += 1
            context.charge(1e-3)
            if best is None:
                z = Rounder(problem, context)(task.start(problem, report.starts == 1, rng))
                found = self.shared.polish(z, lps, 1.0, np.inf)
            else:
                found = self.shared.polish(
                    self._hop(best.z, seen, rng, context), lps, REACH, best.cost
                )
            if best is None or not problem.model.integer.any():
                report.trials.append(found.cost if found else np.inf)
            if not found:
                continue
            report.ends.append(found)
            if best is None or found.cost < best.cost + tolerances.GAIN:
                best = found
            if not problem.has_cost:
                break
        report.memory = seen
        return report

    def _hop(self, z: Array, seen: set[bytes], rng: np.random.Generator, context: Context) -> Array:
        """Move the integers to untried values, or else move all other variables or a few inputs."""
        integer = self.problem.model.integer
        if integer.any() and rng.random() < 0.8:
            seen.add(_key(z[integer]))
            for trial in self._neighbours(z, rng, context):
                if (key := _key(trial[integer])) not in seen:
                    seen.add(key)
                    return trial
        if rng.random() < 0.5 and not self.shared.newton:
            length = 10 ** rng.uniform(-1.5, 0)
            return z + length * (rng.uniform(*self.problem.working) - z) * ~integer
        return self._redrawn(z, rng)

    def _neighbours(
        self, z: Array, rng: np.random.Generator, context: Context, count: int = 32
    ) -> Array:
        """Points, as rows, that are one move from z and meet the rows among the integers."""
        model, host = self.problem.model, self.problem.host
        moves = self.moves.draw(z[model.integer, None], count, self.moves.odds, rng, context)[0]
        trials = np.tile(z[:, None], count)
        trials[model.integer] += moves.T.toarray()
        continuous = np.r_[~model.integer, np.ones(host.width - host.n)]
        pure = abs(host.rows.matrix) @ continuous == 0
        values = (model.rows.matrix[:, : len(z)] @ trials).T[:, pure] + model.rows.offset[pure]
        misses = np.maximum(model.row_lower[pure] - values, values - model.row_upper[pure])
        return trials.T[(misses <= 1e-9).all(axis=1)]

    def _redrawn(self, z: Array, rng: np.random.Generator) -> Array:
        """z with some continuous variables drawn anew, above all the trained predictors' inputs."""
        model, z = self.problem.model, z.copy()
        trained = model.mask(*(each.inputs for each in model.placements if not each.formulas))
        weights = np.where(model.network_inputs, 0.3 if len(z) < 50 else 1e-3, 1e-6)
        weights = np.where(trained | model.features, 1, weights) * ~model.integer
        wanted = np.ceil(rng.uniform(*SHARE) * (weights > 1e-2).sum()) or MOST_REDRAWN
        count = int(min(wanted, MOST_REDRAWN, (weights > 0).sum()))
        chosen = np.argsort(-weights / rng.exponential(size=len(z)))[:count]
        z[chosen] = rng.uniform(*self.problem.working)[chosen]
        return self.problem.clip(z)


def _key(integers: Array) -> bytes:
    return np.rint(integers).astype(int).tobytes()
