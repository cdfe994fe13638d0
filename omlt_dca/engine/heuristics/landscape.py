"""A problem as a function of its decisions alone, for searches that only sample it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.engine.heuristics.moves import Moves
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.engine.problem.stages import LinearMap, Smoothing
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array, Matrix
from omlt_dca.network.matrices import to_dense

# What float32 leaves uncertain in a row.
NOISE = 2e-6


class Landscape:
    """Gives the cost of a batch of decisions, and by how much each misses the rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.decisions = self.structure.decisions
        # A tree's cut and an integer that is rounded up need all the digits.
        rounds = any(problem.model.integer[push.variable] for push in self.structure.all("push"))
        self.dtype = float if rounds or problem.model.trees else np.float32
        self.has_plateaus = any(k == "push" and count > 2 for _, k, count in self.structure.steps)

    @cached_property
    def usable(self) -> bool:
        """Whether a sample can be feasible: it never meets an equality on what follows."""
        checks, lower, upper = self.exact.checks
        follows = np.diff(self.structure.copies.matrix.indptr) == 0
        on_followers = abs(checks.matrix[lower == upper]) @ follows
        return len(self.decisions) > 0 and not on_followers.any()

    @cached_property
    def moves(self) -> Moves:
        return Moves(self.problem, self.decisions, self.structure.copies)

    @cached_property
    def exact(self) -> Simulation:
        """The simulation in full precision."""
        if self.problem.model.integer.any():
            return Simulation(self.structure)
        return self.problem.simulation

    @cached_property
    def sides(self) -> tuple[Matrix, Array]:
        """The checks as ``matrix @ x + offset <= 0``, but for those that a switch keeps itself."""
        checks, lower, upper = self.exact.checks
        matrix = sparse.vstack([checks.matrix, -checks.matrix], format="csr")
        offset = np.r_[checks.offset - upper, lower - checks.offset] - NOISE
        kept = np.isfinite(offset) & np.tile(lower < upper, 2)
        kept &= ~self._kept_by_switches(matrix, offset)
        return matrix[kept], offset[kept]

    def _kept_by_switches(self, matrix: Matrix, offset: Array) -> Array:
        """A mask of the switches' own rows and bounds that some random samples all meet."""
        switched = np.array([j for each in self.structure.all("switch") for j in each.variables])
        if not len(switched):
            return np.zeros(len(offset), dtype=bool)
        low, high = (side[self.decisions, None] for side in self.problem.working)
        u = np.random.default_rng(0).uniform(low, high, (len(low), 32))
        x = self.exact.forward(np.where(self.moves.whole[:, None], np.rint(u), u))
        binaries = switched[self.problem.model.integer[switched]]
        reads_binary = abs(matrix[:, binaries]).sum(axis=1) > 0
        reads_switched = abs(matrix[:, switched]).sum(axis=1) > 0
        own = reads_binary | (reads_switched & (np.diff(matrix.indptr) <= 2))
        return own & ((matrix @ x).max(axis=1) + offset <= 0)

    @cached_property
    def _quick(self) -> tuple[Simulation, LinearMap, LinearMap, Matrix]:
        """A condensed simulation, with maps from its x to the objective and to the rows' misses.

        The last matrix says what each decision adds to the simulation's input.
        """
        simulation = Simulation(self.structure, None, self.dtype, np.float32, sampled=True)
        signals = self.problem.host.signals.rows(self.problem.model.layout.objective)
        objective = LinearMap(signals.matrix, signals.offset, self.dtype)
        misses = LinearMap(*self.sides, self.dtype)
        effects = simulation.condense([objective, misses]).T.tocsr().astype(self.dtype)
        dense = 20 * effects.nnz > np.prod(effects.shape) or np.prod(effects.shape) < 1e4
        return simulation, objective, misses, effects.toarray() if dense else effects

    @cached_property
    def work(self) -> Array:
        """The seconds of drawing and rating a batch: for the call, and for each point."""
        simulation, objective, misses, effects = self._quick
        own = np.array([4e-4, 3e-7 + 2e-9 * effects.shape[1]])
        return own + 0.7 * simulation.work + misses.work + objective.work

    def rate(
        self, u: Array, context: Context, moves: Matrix | None = None, softness: Array | None = None
    ) -> tuple[Array, Array]:
        """The cost and the sum of the rows' violations, for each column of u.

        Each row of `moves` is a change of the decisions. With it, the results are for the changed
        points: the first rows change the first column of u, and so on in equal numbers.
        """
        simulation, objective, misses, effects = self._quick
        inputs = np.asarray(u.T.astype(self.dtype) @ effects)
        if moves is not None:
            changes = to_dense(moves.astype(self.dtype) @ effects)
            shape = len(inputs), len(changes) // len(inputs), inputs.shape[1]
            changes.reshape(shape)[:] += inputs[:, None]
            inputs = changes
        context.charge(float(self.work @ [1, len(inputs)]))
        x = simulation.forward(inputs.T, Smoothing(softness=softness))
        cost = self.problem.model.cost(objective(x)).astype(float)
        missed = np.maximum(misses(x), 0).sum(axis=0).astype(float)
        return np.where(np.isnan(cost + missed), np.inf, cost), np.nan_to_num(missed)

    def point(self, u: Array) -> Array:
        """All the variables, from one set of decisions."""
        z = self.exact.forward(u[:, None])[: self.problem.host.n, 0]
        return self.problem.clip(np.where(self.problem.model.integer, np.rint(z), z))
