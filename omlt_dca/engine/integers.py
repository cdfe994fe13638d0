"""Integer variables: whole values near a relaxed point, and the best ones within a region."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.condensed import Condensed
from omlt_dca.engine.journal import Candidate, Journal, Reason, Stop
from omlt_dca.engine.plain import QUICK_NODES, plain_program
from omlt_dca.engine.problem import Problem
from omlt_dca.engine.programs.mixed import solve_mixed
from omlt_dca.engine.programs.program import Program, Status
from omlt_dca.engine.regions import walk
from omlt_dca.network.graph import Array

# A node limit keeps one hard region from taking the whole budget, and is the same on any machine.
REGION_NODES = 2000


class Rounder:
    """Rounds the integers of a point to the nearest values that the plain rows allow."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        self.problem, self.journal = problem, journal
        self.integers = np.flatnonzero(problem.model.integer)
        self.plain = plain_program(problem)
        self.constrained = bool(self.plain.rows[:, self.integers].nnz)
        self.known: dict[bytes, Array] = {}

    def __call__(self, z: Array) -> Array:
        lower, upper = self.problem.box
        z = z.copy()
        z[self.integers] = np.clip(np.rint(z), lower, upper)[self.integers] + 0.0
        if self.constrained and self.plain.slack(z).min() < -tolerances.FEASIBLE:
            key = z[self.integers].tobytes()
            if key not in self.known:
                self.known[key] = self._repair(z)
            z[self.integers] = self.known[key]
        return z

    def _repair(self, z: Array) -> Array:
        """Minimise the sum of d >= |integers - their rounded values|."""
        self.journal.check()
        plain, count, target = self.plain, len(self.integers), z[self.integers]
        pick = sparse.eye_array(len(z), format="csr")[self.integers]
        distance = sparse.eye_array(count)
        program = Program(
            # Uneven weights break ties differently from one rounding to the next.
            np.r_[plain.cost, 1 + np.sin(np.arange(count) * (1 + z.sum())) / 4],
            sparse.block_array([[plain.rows, None], [pick, distance], [-pick, distance]]).tocsr(),
            np.r_[plain.row_lower, target, -target],
            np.r_[plain.row_upper, np.full(2 * count, np.inf)],
            np.r_[plain.lower, np.zeros(count)],
            np.r_[plain.upper, np.full(count, np.inf)],
        )
        whole = np.r_[self.problem.model.integer, np.zeros(count, dtype=bool)]
        found = solve_mixed(program, whole, self.journal, gap=0.25, nodes=QUICK_NODES)
        return target if found.x is None else np.rint(found.x[self.integers])


def improve_integers(
    problem: Problem, z: Array, found: Candidate | None, journal: Journal, solved: set[bytes]
) -> Candidate | None:
    """Alternate the MILP within a region and the walk with the integers held, while that gains."""
    integer = problem.model.integer
    while True:
        z = z if found is None else found.z
        region = Condensed(problem, problem.neuron_inputs(z) > 0).program
        start = None if found is None else z
        best = solve_mixed(region, integer, journal, start, nodes=REGION_NODES)
        if best.status is Status.UNBOUNDED:
            raise Stop(Reason.UNBOUNDED)
        if best.x is None:
            return found
        if found and region.value(best.x) >= region.value(z) - tolerances.RESIDUAL:
            found = replace(found, best_integers=best.status is Status.OPTIMAL)
            journal.record(found)
            return found
        better = walk(problem, np.where(integer, np.rint(best.x), best.x), journal, solved)
        if better is None or (found and better.cost >= found.cost - tolerances.GAIN):
            return found
        found = better
