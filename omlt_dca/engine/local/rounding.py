"""Round a point's integer variables to nearby values that the network-free rows allow."""

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import solve_mixed
from omlt_dca.engine.backends.program import Program
from omlt_dca.engine.local.host_rows import QUICK_NODES, plain_program
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Journal
from omlt_dca.network.bounds import product_bounds
from omlt_dca.network.graph import Array

# A MILP costs as much as a hundred greedy repairs, so only this many points of a batch get one.
EXACT_REPAIRS = 12
GREEDY_MOVES = 100


class Rounder:
    """Serves one batch of points."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        self.problem, self.journal = problem, journal
        integer, (lower, upper) = problem.model.integer, problem.box
        self.integers = np.flatnonzero(integer)
        self.lower, self.upper = lower[integer], upper[integer]
        plain = self.plain = plain_program(problem)
        self.matrix = plain.rows[:, integer]
        self.entries = self.matrix.tocoo()
        # What each row leaves to the integers, if the other variables do their best for it alone.
        least, most = product_bounds(plain.rows[:, ~integer], lower[~integer], upper[~integer])
        self.floor, self.ceiling = plain.row_lower - most, plain.row_upper - least
        self.repairs: dict[bytes, Array] = {}

    def __call__(self, z: Array) -> Array:
        z, wanted = z.copy(), z[self.integers]
        z[self.integers] = np.clip(np.rint(wanted), self.lower, self.upper) + 0.0
        if not self.matrix.nnz:
            return z
        whole = z[self.integers] = self._greedy(z[self.integers], wanted)
        if self.plain.slack(z).min() < -tolerances.FEASIBLE:
            key = whole.tobytes()
            if key not in self.repairs and len(self.repairs) < EXACT_REPAIRS:
                self.repairs[key] = self._exact(whole)
            z[self.integers] = self.repairs.get(key, whole)
        return z

    def _greedy(self, whole: Array, wanted: Array) -> Array:
        """Take the unit step that mends most. Of equal ones, take the one nearest to `wanted`."""
        row, column, weight = self.entries.row, self.entries.col, self.entries.data
        floor, ceiling, steps = self.floor[row], self.ceiling[row], np.array([[1.0], [-1.0]])
        for _ in range(GREEDY_MOVES):
            now = (self.matrix @ whole)[row]
            moved = now + steps * weight
            change = abs(moved - moved.clip(floor, ceiling)) - abs(now - now.clip(floor, ceiling))
            gains = -np.array([np.bincount(column, part, len(whole)) for part in change])
            gains[(whole + steps < self.lower) | (whole + steps > self.upper)] = 0
            if gains.max() <= tolerances.FEASIBLE:
                break
            distance = np.where(gains >= 0.99 * gains.max(), abs(whole + steps - wanted), np.inf)
            way, variable = np.unravel_index(distance.argmin(), distance.shape)
            whole[variable] += steps[way, 0]
        return whole

    def _exact(self, whole: Array) -> Array:
        """Minimise the sum of d >= |integers - whole| over the plain rows."""
        self.journal.check()
        plain, count = self.plain, len(whole)
        pick = sparse.eye_array(len(plain.cost), format="csr")[self.integers]
        distance = sparse.eye_array(count)
        program = Program(
            np.r_[plain.cost, np.ones(count)],
            sparse.block_array([[plain.rows, None], [pick, distance], [-pick, distance]]).tocsr(),
            np.r_[plain.row_lower, whole, -whole],
            np.r_[plain.row_upper, np.full(2 * count, np.inf)],
            np.r_[plain.lower, np.zeros(count)],
            np.r_[plain.upper, np.full(count, np.inf)],
        )
        integer = np.r_[self.problem.model.integer, np.zeros(count, dtype=bool)]
        found = solve_mixed(program, integer, self.journal, gap=0.5, nodes=QUICK_NODES)
        return whole if found.x is None else np.rint(found.x[self.integers])
