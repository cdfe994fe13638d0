"""Gradient descent from many starts at once, then a local solve from each of the best few."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from omlt_dca.engine.heuristics.gradient.adam import Batch, GradientDescent
from omlt_dca.engine.heuristics.gradient.starts import REFINING_STEP, draw_samples, draw_starts
from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.descent import descend
from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.tolerances import NEAR
from omlt_dca.network.graph import Array

# A batch has this many starts: as many as take about as long as Python's own overhead.
STARTS = 8, 128
# The fewest and the most steps of a run.
STEPS = 40, 400
# Points this close, in the root mean square of the decisions, share a basin.
SAME_BASIN = 0.02
# Up to this many decisions, a local solve is cheap, and samples find basins that no slope leads to.
FEW_DECISIONS = 60
SAMPLES_PER_START = 16


class Gradient(Heuristic):
    name, multistart = "gradient", True

    @cached_property
    def descent(self) -> GradientDescent:
        return GradientDescent(self.problem)

    @cached_property
    def starts(self) -> int:
        call, point = self.descent.work
        return int(np.clip(3 * call / point, *STARTS) if point < 1e-2 else 2)

    def cost(self) -> float | None:
        model = self.problem.model
        # Among hundreds of integers it would never be due, and finding its cost takes time.
        if not (model.network_inputs & ~model.integer).any() or model.integer.sum() > 500:
            return None
        if not self.problem.network.convolutional and self.problem.soft_equalities > 50:
            return None
        # Each equality that is only penalised makes the descent less likely to end near a point.
        equalities = np.sum(self.descent.row_lower == self.descent.row_upper)
        handicap = (1 + equalities / 10) * (1 + model.integer.sum() / 5)
        handicap *= 1 + 3 * bool(model.trees)
        return float(STEPS[0] * (self.descent.work @ [1, self.starts]) * handicap)

    @property
    def few(self) -> bool:
        return len(self.descent.free) <= FEW_DECISIONS

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        count, began = int(min(self.starts, task.starts)), context.work
        steps = int(np.clip(0.6 * task.budget / (self.descent.work @ [1, count]), *STEPS))
        batch = self._explore(task, count, steps, rng, context)
        chosen = batch.keep(_distinct(batch, max(2, count // 8)))
        # Only fresh starts vouch for a basin, and those of one batch only in part.
        fresh = batch.x[:, 3 * count // 8 if task.elites else 0 :]
        votes = np.log2([1 + _one_basin(fresh - x[:, None]).sum() for x in chosen.x.T]).astype(int)
        if self.problem.model.is_discrete:  # they share their roundings
            votes = votes.clip(max=1)
        best = self._refine(chosen, steps, context)
        report = self._solve_locally(best, votes, task, 0.7 * (context.work - began), context)
        return replace(report, starts=count)

    def _refine(self, batch: Batch, steps: int, context: Context) -> Batch:
        """Descend with short steps. Where a region's LP is dear, get close to the vertex first."""
        short = np.full_like(batch.step_size, REFINING_STEP)
        batch = replace(batch, step_size=short, smoothing=short)
        steps, momentum = (steps // 2, 0.8) if self.few else (2 * steps, 0.9)
        return self.descent.run(batch, steps, context, momentum, held=True)

    def _solve_locally(
        self, batch: Batch, votes: Array, task: Task, work: float, context: Context
    ) -> Report:
        """Solve from each start that lies in a new basin and may gain, until `work` is spent.

        Each start counts as `votes` trials. The memory holds the decisions from which earlier
        solves began, with their costs.
        """
        problem, free, points = self.problem, self.descent.free, self.descent.points(batch)
        if not self.few:  # time may run out in the local solve
            offer(problem, context, points[:, batch.ranking()[0]])
        report, visited, solved = Report(), list(task.memory or []), set[bytes]()
        end, least, gain = context.work + work, task.best, 0.0
        for place in batch.ranking():
            z, merit = points[:, place], float(batch.merit[place])
            if known := [cost for u, cost in visited if _one_basin(u - z[free])]:
                report.trials += known[:1] * votes[place]
                continue
            hopeless = merit - 2 * gain - NEAR * self.few >= least
            if report.ends and hopeless and batch.violation[place] <= NEAR:
                continue
            found = descend(problem, z, self.options, context, solved)
            visited.append((z[free], found.cost if found else np.inf))
            if found:
                report.ends.append(found)
                report.trials += [found.cost] * votes[place]
                least, gain = min(least, found.cost), max(gain, merit - found.cost)
            if context.work > end or (found and not problem.has_cost):
                break
        return replace(report, memory=visited[-200:])

    def _explore(
        self, task: Task, count: int, steps: int, rng: np.random.Generator, context: Context
    ) -> Batch:
        """Run all the starts. With integers, half of them first descend with those relaxed."""
        problem, descent, integer = self.problem, self.descent, self.problem.model.integer
        starts = draw_starts(problem, count, np.transpose([found.z for found in task.elites]), rng)
        if self.few and count >= 4:
            samples = descent.batch(draw_samples(problem, SAMPLES_PER_START * count, rng))
            samples = descent.run(samples, 0, context)
            chosen = samples.keep(_distinct(samples, count // 4))
            starts.keep_near(descent.points(chosen), 3 * REFINING_STEP)
        if not task.turn and not np.isnan(task.given).all():
            starts.keep_near(problem.clip(task.given)[:, None], REFINING_STEP)
        if integer.any():
            half = descent.run(descent.batch(starts).keep(np.s_[-2::-2]), steps, context)
            relaxed = descent.points(half)
            noise = rng.uniform(-0.45, 0.45, relaxed.shape)  # makes the rounding random
            starts.points[:, -2::-2] = relaxed + integer[:, None] * noise
            rounder = Rounder(problem, context)
            starts.points[:] = np.column_stack([rounder(z) for z in starts.points.T])
        return descent.run(descent.batch(starts), steps, context, held=True)


def _distinct(batch: Batch, count: int) -> list[int]:
    """The best starts, one from each basin."""
    chosen: list[int] = []
    taken = np.zeros(len(batch.merit), dtype=bool)
    for place in batch.ranking():
        if not taken[place] and len(chosen) < count:
            chosen.append(place)
            taken |= _one_basin(batch.x - batch.x[:, [place]])
    return chosen


def _one_basin(steps: Array) -> Array:
    """For each column, whether its root mean square is small."""
    return (steps**2).sum(axis=0) <= len(steps) * SAME_BASIN**2
