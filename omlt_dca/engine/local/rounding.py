"""Round a point's integer variables to nearby values that the network-free rows allow."""

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import solve_mixed
from omlt_dca.engine.backends.program import Program
from omlt_dca.engine.local.host_rows import QUICK_NODES, host_program
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.bounds import product_bounds
from omlt_dca.network.graph import Array

# A MILP costs as much as a hundred greedy repairs, so only this many points of a batch get one.
EXACT_REPAIRS = 12
GREEDY_MOVES = 100


class Rounder:
    """Serves one batch of points."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context = problem, context
        integer, (lower, upper) = problem.model.integer, problem.box
        self.integers = np.flatnonzero(integer)
        self.lower, self.upper = lower[integer], upper[integer]
        host = self.host = host_program(problem)
        self.matrix = host.rows[:, integer]
        self.entries = self.matrix.tocoo()
        # What each row leaves to the integers, if the other variables do their best for it alone.
        least, most = product_bounds(host.rows[:, ~integer], lower[~integer], upper[~integer])
        self.row_lower, self.row_upper = host.row_lower - most, host.row_upper - least
        self.repairs: dict[bytes, Array] = {}

    def __call__(self, z: Array) -> Array:
        z, wanted = z.copy(), z[self.integers]
        z[self.integers] = np.clip(np.rint(wanted), self.lower, self.upper) + 0.0
        if not self.matrix.nnz:
            return z
        values = z[self.integers] = self._greedy(z[self.integers], wanted)
        if self.host.slack(z).min() < -tolerances.FEASIBLE:
            key = values.tobytes()
            if key not in self.repairs and len(self.repairs) < EXACT_REPAIRS:
                self.repairs[key] = self._exact(values)
            z[self.integers] = self.repairs.get(key, values)
        return z

    def _greedy(self, values: Array, wanted: Array) -> Array:
        """Take the unit step that mends most. Of equal ones, take the one nearest to `wanted`."""
        row, column, weight = self.entries.row, self.entries.col, self.entries.data
        row_lower, row_upper, steps = (
            self.row_lower[row],
            self.row_upper[row],
            np.array([[1.0], [-1.0]]),
        )
        for _ in range(GREEDY_MOVES):
            now = (self.matrix @ values)[row]
            moved = now + steps * weight
            change = abs(moved - moved.clip(row_lower, row_upper)) - abs(
                now - now.clip(row_lower, row_upper)
            )
            gains = -np.array([np.bincount(column, part, len(values)) for part in change])
            gains[(values + steps < self.lower) | (values + steps > self.upper)] = 0
            if gains.max() <= tolerances.FEASIBLE:
                break
            distance = np.where(gains >= 0.99 * gains.max(), abs(values + steps - wanted), np.inf)
            way, variable = np.unravel_index(distance.argmin(), distance.shape)
            values[variable] += steps[way, 0]
        return values

    def _exact(self, values: Array) -> Array:
        """Minimise the sum of d >= |integers - values| over the host rows."""
        self.context.limits.check()
        host, count = self.host, len(values)
        pick = sparse.eye_array(len(host.cost), format="csr")[self.integers]
        distance = sparse.eye_array(count)
        program = Program(
            np.r_[host.cost, np.ones(count)],
            sparse.block_array([[host.rows, None], [pick, distance], [-pick, distance]]).tocsr(),
            np.r_[host.row_lower, values, -values],
            np.r_[host.row_upper, np.full(2 * count, np.inf)],
            np.r_[host.lower, np.zeros(count)],
            np.r_[host.upper, np.full(count, np.inf)],
        )
        integer = np.r_[self.problem.model.integer, np.zeros(count, dtype=bool)]
        found = solve_mixed(program, integer, self.context, gap=0.5, nodes=QUICK_NODES)
        return values if found.x is None else np.rint(found.x[self.integers])
