"""One round of the search: scout a batch of starts, then descend from the best distinct ones.

A round depends only on its `Round`, so it gives the same result on any worker.
"""

from dataclasses import dataclass, field

import numpy as np

from omlt_dca.engine.boosted import boosted_dca, first_penalty
from omlt_dca.engine.dca import offer
from omlt_dca.engine.integers import Rounder, improve_integers
from omlt_dca.engine.journal import Candidate, Journal
from omlt_dca.engine.problem import Problem
from omlt_dca.engine.regions import walk
from omlt_dca.engine.scout import Scout, Swarm
from omlt_dca.engine.settings import Settings
from omlt_dca.engine.starts import draw_starts
from omlt_dca.network.graph import Array

STEPS = 200
DESCENTS = 4
# Scouted points this close, in the root mean square of the scaled variables, share a basin.
SAME_BASIN = 0.02
# DCA's dense QPs cost more than they gain beyond this many variables.
DCA_VARIABLES = 60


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
    brief: bool = False


class Searcher:
    """Holds what every round of one solve needs."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.scout = problem, settings, Scout(problem)

    def run(self, task: Round, journal: Journal) -> Knowledge:
        """Returns what is new."""
        problem, old, new = self.problem, task.knowledge, Knowledge()
        with journal.phase("scout"), np.errstate(all="ignore"):
            swarm = self._scout(task, journal)
            points = self.scout.points(swarm)
        ranking = np.argsort(swarm.merit, kind="stable")
        offer(problem, journal, points[:, ranking[0]])
        solved, descents = set(old.solved), 0
        for place in ranking:
            journal.check()
            z, merit = points[:, place], float(swarm.merit[place])
            if descents == DESCENTS or (descents and not self._promising(merit, old, new)):
                break
            if any(self._covers(*seen, z, merit) for seen in old.visited + new.visited):
                continue
            descents += 1
            new.visited.append((z, merit))
            if found := self.descend(z, journal, solved):
                new.minima.append(found)
                new.visited.append((found.z, found.cost))
                new.gains.append(merit - found.cost)
                if not problem.has_cost:
                    break
        new.solved = solved - old.solved
        return new

    def descend(self, z: Array, journal: Journal, solved: set[bytes]) -> Candidate | None:
        """From a point with whole integers to a local minimum."""
        problem = self.problem
        if problem.model.n_variables <= DCA_VARIABLES and problem.unstable.any():
            with journal.phase("dca"):
                z = boosted_dca(problem, z, self.settings, journal)
        with journal.phase("regions"):
            found = walk(problem, z, journal, solved, first_penalty(problem, self.settings).rho)
        if problem.model.integer.any():
            with journal.phase("integers"):
                found = improve_integers(problem, z, found, journal, solved)
        return found

    def _scout(self, task: Round, journal: Journal) -> Swarm:
        problem, scout, integer = self.problem, self.scout, self.problem.model.integer
        rng = np.random.default_rng([self.settings.seed, task.number])
        elites = np.reshape([m.z for m in task.knowledge.minima], (-1, len(integer))).T
        points, strides = draw_starts(problem, task.starts, elites, rng)
        if task.given is not None:
            points[:, 0] = np.where(np.isnan(task.given), points[:, 0], task.given)
        swarm = scout.swarm(points, strides)
        if not integer.any():
            return scout.run(swarm, STEPS, journal)
        # Every other start rounds the relaxation's end, and the rest round their own start.
        relaxed = scout.points(scout.run(swarm.keep(np.s_[1::2]), STEPS // 2, journal))
        points[:, 1::2] = relaxed + integer[:, None] * rng.uniform(-0.45, 0.45, relaxed.shape)
        rounder = Rounder(problem, journal)
        points = np.column_stack([rounder(z) for z in points.T])
        return scout.run(scout.swarm(points, strides), STEPS, journal, integer)

    def _covers(self, seen: Array, seen_merit: float, z: Array, merit: float) -> bool:
        integer = self.problem.model.integer
        near = np.mean((seen - z)[self.scout.free] ** 2) <= SAME_BASIN**2
        return bool(near and merit >= seen_merit - 1e-5 and (seen == z)[integer].all())

    def _promising(self, merit: float, old: Knowledge, new: Knowledge) -> bool:
        costs = [m.cost for m in old.minima[:1] + new.minima]
        return not costs or merit - 2 * max(old.gains + new.gains, default=0) - 0.01 < min(costs)
