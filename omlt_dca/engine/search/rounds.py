"""One round of the search: scout a batch of starts, then descend from the best distinct ones.

A round depends only on its `Round`, so it gives the same result on any worker.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from omlt_dca.engine.local.boosted import boosted_dca, first_penalty
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.host_rows import nearest_point
from omlt_dca.engine.local.integers import improve_integers
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Candidate, Journal
from omlt_dca.engine.search.budget import OPENING, plan
from omlt_dca.engine.search.exploration import (
    REFINING_STRIDE,
    SAME_BASIN,
    explore,
    run_with_whole_integers,
)
from omlt_dca.engine.search.gradient import Schedule, Scout, Swarm
from omlt_dca.engine.search.starts import draw_starts
from omlt_dca.engine.settings import Settings
from omlt_dca.network.graph import Array

FAILED_DESCENTS = 4
# What float32 leaves uncertain in a scouted point's merit.
NOISE = 1e-6
# Cheap descents also go to points this far behind the best, for the pool of other optima.
NEAR_MISS = 0.01
# One lucky descent must not make every later point look promising.
MOST_HOPE = 0.05
# Starts for a first answer, or that look elsewhere when a model is solved again.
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
        self.effort = plan(self.scout)

    def run(self, task: Round, journal: Journal) -> Knowledge:
        """Returns what is new."""
        old, new = task.knowledge, Knowledge()
        rng = np.random.default_rng([self.settings.seed, task.number])
        effort = replace(self.effort.in_round(task.number), starts=task.starts)
        elites = np.transpose([found.z for found in old.minima])
        with journal.phase("scout"), np.errstate(all="ignore"):
            swarm = explore(self.scout, effort, elites, task.given, rng, journal)
            points, ranking = self.scout.points(swarm), swarm.ranking()
        if not effort.cheap_descents:  # time may run out in the descent
            self._offer(points[:, ranking[0]], journal)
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
        # DCA's relaxation meets almost any row, so far from the rows it is slow and leads nowhere.
        if self.effort.dca and problem.unstable.any() and problem.evaluate(z)[1] <= NEAR_MISS:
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

    def open(self, journal: Journal) -> None:
        """Get a first feasible point at once, in case time is short."""
        swarm = self._glance(None, OPENING, journal)
        z = self.scout.points(swarm)[:, swarm.ranking()[0]]
        if not self._offer(z, journal) and self.effort.cheap_descents:
            self.finish(z, journal, set())

    def revisit(self, z: Array, journal: Journal) -> bool:
        """Descend from the answer to a like model. False if a glance elsewhere does better."""
        best = self.finish(z, journal, set())
        swarm = self._glance(z, replace(OPENING, steps=self.effort.explore.steps // 3), journal)
        if best is None or swarm.merit[-1] < best.cost - NOISE:
            best = self.finish(self.scout.points(swarm)[:, -1], journal, set()) or best
        return best is not None and swarm.merit.min() > best.cost - NEAR_MISS

    def _glance(self, z: Array | None, schedule: Schedule, journal: Journal) -> Swarm:
        rng = np.random.default_rng(self.settings.seed)
        starts = draw_starts(self.problem, GLANCE, np.zeros(0), rng)
        if z is not None:
            starts.keep_near(z[:, None], 3 * REFINING_STRIDE)
        with journal.phase("scout"), np.errstate(all="ignore"):
            return run_with_whole_integers(self.scout, starts, schedule, journal)

    def _offer(self, z: Array, journal: Journal) -> Candidate | None:
        """The scout keeps rows to float32's precision only, so mend the plain ones if need be."""
        found = offer(self.problem, journal, z)
        if found or not self.problem.model.plain_rows.all() or journal.remaining() <= 0:
            return found
        return offer(self.problem, journal, nearest_point(self.problem, z, journal))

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
        if self.effort.cheap_descents and self.problem.model.integer.any():
            return True  # a rounded point's merit says little about where its descent ends
        hope = max(old.gains + new.gains, default=0)
        return merit - (2 * hope + NEAR_MISS if self.effort.cheap_descents else hope) < min(costs)
