"""A round's gradient search: screen, explore and refine, down to a few distinct points."""

from dataclasses import replace

import numpy as np

from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.search.budget import OPENING, Budget
from omlt_dca.engine.search.gradient import Batch, GradientDescent, StepSchedule
from omlt_dca.engine.search.recombination import recombine
from omlt_dca.engine.search.settings import GRADIENT, ROUNDS, STARTS
from omlt_dca.engine.search.starts import Starts, draw_samples, draw_starts
from omlt_dca.network.graph import Array


def explore(
    descent: GradientDescent,
    budget: Budget,
    elites: Array,
    given: Array | None,
    rng: np.random.Generator,
    context: Context,
) -> Batch:
    """`elites` are the best points so far, and `given` is the user's start."""
    problem, integer = descent.problem, descent.problem.model.integer
    starts = draw_starts(problem, budget.starts, elites, rng)
    if budget.oversampling and budget.starts >= 4:
        starts.keep_near(_screen(descent, budget, rng, context), 3 * STARTS.refining_step)
    if given is not None:
        starts.keep_near(problem.clip(given)[:, None], STARTS.refining_step)
    if integer.any():
        # Every other start rounds the relaxation's end, and the rest round their own start.
        half = descent.batch(starts).keep(np.s_[-2::-2])
        relaxed = descent.points(descent.run(half, budget.explore, context))
        shake = integer[:, None] * rng.uniform(-0.45, 0.45, relaxed.shape)
        starts.points[:, -2::-2] = relaxed + shake
    batch = run_with_integers_rounded(descent, starts, budget.explore, context)
    if child := recombine(descent, batch, elites[:, 0] if elites.size else None, context):
        batch = Batch.join([batch, descent.run(_with_short_steps(child), OPENING, context)])
    best = batch.keep(_distinct(batch, budget.refined))
    return descent.run(_with_short_steps(best), budget.refine, context, integer)


def _with_short_steps(batch: Batch) -> Batch:
    short = np.full_like(batch.step_size, STARTS.refining_step)
    return replace(batch, step_size=short, smoothing=short)


def run_with_integers_rounded(
    descent: GradientDescent, starts: Starts, schedule: StepSchedule, context: Context
) -> Batch:
    integer = descent.problem.model.integer
    if integer.any():
        rounded = list(map(Rounder(descent.problem, context), starts.points.T))
        starts = replace(starts, points=np.column_stack(rounded))
    return descent.run(descent.batch(starts), schedule, context, integer)


def _screen(
    descent: GradientDescent, budget: Budget, rng: np.random.Generator, context: Context
) -> Array:
    """The best of many samples, enough for a quarter of the starts."""
    batch = descent.batch(draw_samples(descent.problem, budget.oversampling * budget.starts, rng))
    parts = [
        descent.run(batch.keep(np.s_[first : first + GRADIENT.batch]), budget.screen, context)
        for first in range(0, len(batch.merit), GRADIENT.batch)
    ]
    batch = Batch.join(parts)
    return descent.points(batch.keep(_distinct(batch, budget.starts // 4)))


def _distinct(batch: Batch, count: int) -> list[int]:
    """The best starts, one from each basin."""
    chosen: list[int] = []
    taken = np.zeros(len(batch.merit), dtype=bool)
    for place in batch.ranking():
        if len(chosen) == count:
            break
        if not taken[place]:
            chosen.append(place)
            taken |= within_one_basin(batch.x - batch.x[:, [place]])
    return chosen


def within_one_basin(steps: Array) -> Array:
    """For each column, whether its root mean square is small. With no rows, it is."""
    return (steps**2).sum(axis=0) <= len(steps) * ROUNDS.same_basin**2
