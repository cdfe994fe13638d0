"""One round of the search: scout a batch of starts, then descend from the best distinct ones.

A round depends only on its `Round`, so it gives the same result on any worker.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from omlt_dca.engine.boosted import boosted_dca, first_penalty
from omlt_dca.engine.dca import offer
from omlt_dca.engine.effort import plan
from omlt_dca.engine.integers import Rounder, improve_integers
from omlt_dca.engine.journal import Candidate, Journal
from omlt_dca.engine.problem import Problem
from omlt_dca.engine.regions import walk
from omlt_dca.engine.scout import Schedule, Scout, Swarm
from omlt_dca.engine.settings import Settings
from omlt_dca.engine.starts import Starts, draw_starts
from omlt_dca.network.graph import Array

FAILED_DESCENTS = 4
# Scouted points this close, in the root mean square of the scaled variables, share a basin ...
SAME_BASIN = 0.02
# ... unless the new one is better by more than float32 explains.
NOISE = 1e-6
REFINING_STRIDE = 0.03
# Cheap descents also go to points this far behind the best, for the pool of other optima.
NEAR_MISS = 0.01
# One lucky descent must not make every later point look promising.
MOST_HOPE = 0.05
# Starts that look elsewhere when a model is solved again.
GLANCE = 8


@dataclass
class Knowledge:
    """What earlier rounds found, as far as it steers later ones."""

    minima: list[Candidate] = field(default_factory=list)  # best first
    visited: list[tuple[Array, float]] = field(default_factory=list)  # points, with their merits
    solved: set[bytes] = field(default_factory=set)  # regions
    gains: list[float] = field(default_factory=list)  # of recent descents, over the scout's merit


@dataclass(frozen=True)
class Round:
    number: int
    starts: int
    knowledge: Knowledge
    given: Array | None = None  # the user's start, NaN where there is none


class Searcher:
    """Holds what every round of one solve needs, and never changes."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, replace(settings, executor=None)
        self.scout = Scout(problem)
        self.effort = plan(problem, soft_rows=len(self.scout.floor) > 0)

    def run(self, task: Round, journal: Journal) -> Knowledge:
        """Returns what is new."""
        problem, old, new = self.problem, task.knowledge, Knowledge()
        with journal.phase("scout"), np.errstate(all="ignore"):
            swarm = self._explore(task, journal)
            swarm = self._refine(swarm.keep(self._distinct(swarm)), journal)
            points = self.scout.points(swarm)
        ranking = swarm.ranking()
        offer(problem, journal, points[:, ranking[0]])
        solved = set(old.solved)
        for place in ranking:
            journal.check()
            z, merit = points[:, place], float(swarm.merit[place])
            failed = len(new.visited) - 2 * len(new.minima)
            if len(new.minima) == self.effort.descents or failed == FAILED_DESCENTS:
                break
            if not self._promising(merit, old, new) or any(
                self._covers(*seen, z, merit) for seen in old.visited + new.visited
            ):
                continue
            new.visited.append((z, merit))
            if found := self.descend(z, journal, solved):
                new.minima.append(found)
                new.visited.append((found.z, found.cost))
                new.gains.append(min(merit - found.cost, MOST_HOPE))
        new.solved = solved - old.solved
        return new

    def descend(self, z: Array, journal: Journal, solved: set[bytes]) -> Candidate | None:
        """From a point with whole integers to a local minimum."""
        problem = self.problem
        if self.effort.cheap_descents and problem.unstable.any():
            with journal.phase("dca"):
                z = boosted_dca(problem, z, self.settings, journal)
        return self.finish(z, journal, solved)

    def finish(self, z: Array, journal: Journal, solved: set[bytes]) -> Candidate | None:
        problem = self.problem
        with journal.phase("regions"):
            found = walk(problem, z, journal, solved, first_penalty(problem, self.settings).rho)
        if problem.model.integer.any():
            with journal.phase("integers"):
                found = improve_integers(problem, z, found, journal, solved)
        return found

    def revisit(self, z: Array, journal: Journal) -> bool:
        """Descend from the answer to a like model. False if a glance elsewhere does better."""
        rng = np.random.default_rng(self.settings.seed)
        starts = draw_starts(self.problem, GLANCE, z[:, None][:, :0], rng)
        starts.keep_near(z, 3 * REFINING_STRIDE)
        best = self.finish(z, journal, set())
        with journal.phase("scout"), np.errstate(all="ignore"):
            brief = replace(self.effort.explore, steps=self.effort.explore.steps // 2)
            swarm = self._with_whole_integers(starts, brief, journal)
        if best is None or swarm.merit[0] < best.cost - NOISE:
            best = self.finish(self.scout.points(swarm)[:, 0], journal, set()) or best
        return best is not None and swarm.merit.min() > best.cost - NEAR_MISS

    def _explore(self, task: Round, journal: Journal) -> Swarm:
        problem, scout, integer = self.problem, self.scout, self.problem.model.integer
        rng = np.random.default_rng([self.settings.seed, task.number])
        elites = np.reshape([m.z for m in task.knowledge.minima], (-1, len(integer))).T
        starts = draw_starts(problem, task.starts, elites, rng)
        if task.given is not None:
            starts.keep_near(problem.clip(task.given), REFINING_STRIDE)
        if integer.any():
            # Every other start rounds the relaxation's end, and the rest round their own start.
            half = scout.swarm(starts).keep(np.s_[1::2])
            relaxed = scout.points(scout.run(half, self.effort.explore, journal))
            shake = integer[:, None] * rng.uniform(-0.45, 0.45, relaxed.shape)
            starts.points[:, 1::2] = relaxed + shake
        return self._with_whole_integers(starts, self.effort.explore, journal)

    def _with_whole_integers(self, starts: Starts, schedule: Schedule, journal: Journal) -> Swarm:
        integer = self.problem.model.integer
        if integer.any():
            rounded = list(map(Rounder(self.problem, journal), starts.points.T))
            starts = replace(starts, points=np.column_stack(rounded))
        return self.scout.run(self.scout.swarm(starts), schedule, journal, integer)

    def _distinct(self, swarm: Swarm) -> list[int]:
        """The best starts, one from each basin."""
        chosen: list[int] = []
        taken = np.zeros(len(swarm.merit), dtype=bool)
        for place in swarm.ranking():
            if not taken[place] and len(chosen) < self.effort.refined:
                chosen.append(place)
                taken |= np.mean((swarm.x - swarm.x[:, [place]]) ** 2, axis=0) <= SAME_BASIN**2
        return chosen

    def _refine(self, swarm: Swarm, journal: Journal) -> Swarm:
        short = np.full_like(swarm.stride, REFINING_STRIDE)
        swarm = replace(swarm, stride=short, softness=short)
        return self.scout.run(swarm, self.effort.refine, journal, self.problem.model.integer)

    def _covers(self, seen: Array, seen_merit: float, z: Array, merit: float) -> bool:
        near = np.mean((seen - z)[self.scout.free] ** 2) <= SAME_BASIN**2
        return (
            near and merit >= seen_merit - NOISE and (seen == z)[self.problem.model.integer].all()
        )

    def _promising(self, merit: float, old: Knowledge, new: Knowledge) -> bool:
        """Whether a descent may well end ahead of the best point, going by the earlier ones."""
        costs = [found.cost for found in old.minima[:1] + new.minima]
        if not costs or not self.problem.has_cost:
            return not costs
        hope = max(old.gains + new.gains, default=0)
        return merit - (2 * hope + NEAR_MISS if self.effort.cheap_descents else hope) < min(costs)
