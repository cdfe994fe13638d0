"""A round's scouting: screen, explore and refine, down to a few distinct points."""

from dataclasses import replace

import numpy as np

from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.runtime.events import Journal
from omlt_dca.engine.search.budget import OPENING, Effort
from omlt_dca.engine.search.gradient import Schedule, Scout, Swarm
from omlt_dca.engine.search.recombination import recombine
from omlt_dca.engine.search.starts import Starts, draw_samples, draw_starts
from omlt_dca.network.graph import Array

# Points this close, in the root mean square of the scaled variables, share a basin.
SAME_BASIN = 0.02
REFINING_STRIDE = 0.03
# Batches beyond this fall out of the processor's cache.
BATCH = 128


def explore(
    scout: Scout,
    effort: Effort,
    elites: Array,
    given: Array | None,
    rng: np.random.Generator,
    journal: Journal,
) -> Swarm:
    """`elites` are the best points so far, and `given` is the user's start."""
    problem, integer = scout.problem, scout.problem.model.integer
    starts = draw_starts(problem, effort.starts, elites, rng)
    if effort.oversampling and effort.starts >= 4:
        starts.keep_near(_screen(scout, effort, rng, journal), 3 * REFINING_STRIDE)
    if given is not None:
        starts.keep_near(problem.clip(given)[:, None], REFINING_STRIDE)
    if integer.any():
        # Every other start rounds the relaxation's end, and the rest round their own start.
        half = scout.swarm(starts).keep(np.s_[-2::-2])
        relaxed = scout.points(scout.run(half, effort.explore, journal))
        shake = integer[:, None] * rng.uniform(-0.45, 0.45, relaxed.shape)
        starts.points[:, -2::-2] = relaxed + shake
    swarm = run_with_whole_integers(scout, starts, effort.explore, journal)
    if child := recombine(scout, swarm, elites[:, 0] if elites.size else None, journal):
        swarm = Swarm.join([swarm, scout.run(_gently(child), OPENING, journal)])
    best = swarm.keep(_distinct(swarm, effort.refined))
    return scout.run(_gently(best), effort.refine, journal, integer)


def _gently(swarm: Swarm) -> Swarm:
    short = np.full_like(swarm.stride, REFINING_STRIDE)
    return replace(swarm, stride=short, softness=short)


def run_with_whole_integers(
    scout: Scout, starts: Starts, schedule: Schedule, journal: Journal
) -> Swarm:
    integer = scout.problem.model.integer
    if integer.any():
        rounded = list(map(Rounder(scout.problem, journal), starts.points.T))
        starts = replace(starts, points=np.column_stack(rounded))
    return scout.run(scout.swarm(starts), schedule, journal, integer)


def _screen(scout: Scout, effort: Effort, rng: np.random.Generator, journal: Journal) -> Array:
    """The best of many samples, enough for a quarter of the starts."""
    swarm = scout.swarm(draw_samples(scout.problem, effort.oversampling * effort.starts, rng))
    parts = [
        scout.run(swarm.keep(np.s_[first : first + BATCH]), effort.screen, journal)
        for first in range(0, len(swarm.merit), BATCH)
    ]
    swarm = Swarm.join(parts)
    return scout.points(swarm.keep(_distinct(swarm, effort.starts // 4)))


def _distinct(swarm: Swarm, count: int) -> list[int]:
    """The best starts, one from each basin."""
    chosen: list[int] = []
    taken = np.zeros(len(swarm.merit), dtype=bool)
    for place in swarm.ranking():
        if len(chosen) == count:
            break
        if not taken[place]:
            chosen.append(place)
            taken |= np.mean((swarm.x - swarm.x[:, [place]]) ** 2, axis=0) <= SAME_BASIN**2
    return chosen
