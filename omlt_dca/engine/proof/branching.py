"""Branch and bound on the neurons' signs, over one warm LP.

A branch sets y or v to 0, so it needs no binaries. With the best point known, this is several
times quicker than a MILP solver, whose cuts and heuristics gain little on these relaxations.
"""

import heapq
from collections.abc import Callable

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.proof.duality import Bound, BoundingLp
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.relaxation import Relaxation
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import scale_rows

# Going depth first keeps the basis warm. After this many nodes, the lowest bound gets its turn.
DIVE = 64
# At one node, both branches are tried out for this many neurons that have no record yet.
TRIALS = 8
# Tangents stay in the LP for good, so a node gets them only for this share of its gap.
TANGENT_SHARE = 0.25
# Far more than a proof needs. It ends a cycle in which rounding undoes each new tangent.
MOST_TANGENTS = 2000
# Open nodes take about 200 bytes each.
MOST_OPEN = 2_000_000

Node = tuple[float, tuple[int, ...], float]  # bound, the columns set to 0, the last one's value


class Brancher:
    """For continuous variables. `nodes` counts the LPs."""

    def __init__(self, goal: Goal, relaxation: Relaxation) -> None:
        self.goal, self.relaxation = goal, relaxation
        self.lp = BoundingLp(relaxation.with_epigraphs())
        self.upper = self.lp.upper
        self.pairs = np.array([relaxation.y, relaxation.v])
        # For each column, the gains in the bound for each unit that was branched away.
        self.gains, self.seen = np.zeros((2, len(self.lp.cost)))
        self.nodes, self.unsettled, self._next_try = 0, np.inf, DIVE
        self._tangents = 0

    def run(self, most_nodes: float, on_bound: Callable[[float], None]) -> float:
        goal = self.goal
        heap: list[Node] = [(-np.inf, (), 0.0)]
        while heap and heap[0][0] < goal.cutoff and len(heap) < MOST_OPEN:
            if goal.met or self.nodes >= most_nodes or self.unsettled < goal.cutoff:
                break
            stack, end = [heapq.heappop(heap)], self.nodes + DIVE
            while stack and self.nodes < end and not goal.met:
                stack += self._children(*stack.pop())
            for node in stack:
                heapq.heappush(heap, node)
            on_bound(min(heap[0][0] if heap else np.inf, self.unsettled))
        return min(heap[0][0] if heap else np.inf, self.unsettled)

    def _children(self, inherited: float, zeros: tuple[int, ...], removed: float) -> list[Node]:
        goal = self.goal
        if inherited >= goal.cutoff:
            return []
        found = self._solve(zeros, inherited, removed)
        bound = max(inherited, found.value)
        if bound >= goal.cutoff:
            return []
        if (x := found.x) is not None:
            loose = np.flatnonzero(x[self.pairs].min(axis=0) > tolerances.KINK)
            # A better point would prune, so look for one off the leaves too, ever more rarely.
            if self.nodes >= self._next_try or (not len(loose) and self._cost(x) < goal.cutoff):
                self._next_try = max(self._next_try, 2 * self.nodes)
                goal.descend(x[: goal.problem.model.n_variables])
            if self._add_tangents(x, goal.cutoff - bound if len(loose) else 0.0):
                return [(bound, zeros, 0.0)]
            if len(loose):
                pair = self._choose(loose, x, bound, zeros)
                sides = sorted(self.pairs[:, pair].tolist(), key=lambda side: -x[side])
                return [(bound, (*zeros, side), x[side]) for side in sides]
        self.unsettled = min(self.unsettled, bound)
        return []

    def _cost(self, x: Array) -> float:
        program = self.relaxation.program
        return program.value(x[: len(program.cost)]) + self.relaxation.offset

    def _add_tangents(self, x: Array, wanted: float) -> bool:
        """Add t >= r0 r - r0^2 / 2 at x, if the LP misses much of the `wanted` gain by its t."""
        squares = self.lp.program.squares
        if squares is None or self._tangents >= MOST_TANGENTS:
            return False
        r, first = squares(x), len(self.relaxation.program.cost)
        missed = r**2 / 2 - x[first:]
        chosen = np.flatnonzero(missed > max(tolerances.FEASIBLE / 4, missed.max() / 10))
        if not len(chosen) or missed.sum() < TANGENT_SHARE * wanted:
            return False
        r, epigraphs = r[chosen], sparse.eye_array(len(missed), len(x), k=first, format="csr")
        rows = scale_rows(squares.matrix[chosen], r) - epigraphs[chosen]
        self._tangents += len(r)
        self.lp.add_rows(rows, r**2 / 2 - r * squares.offset[chosen])
        return True

    def _solve(self, zeros: tuple[int, ...], inherited: float, removed: float) -> Bound:
        self.goal.context.limits.check()
        self.nodes += 1
        upper = self.upper.copy()
        upper[list(zeros)] = 0
        self.lp.set_upper(upper)
        found = self.lp.solve(self.goal.context.limits.remaining())
        bound = found.value + self.relaxation.offset
        if removed and np.isfinite(inherited):
            gain = bound - inherited if np.isfinite(bound) else self.goal.cutoff - inherited
            self.gains[zeros[-1]] += max(gain, 0) / removed
            self.seen[zeros[-1]] += 1
        return Bound(bound, found.x)

    def _choose(self, loose: Array, x: Array, bound: float, zeros: tuple[int, ...]) -> int:
        """The neuron whose two branches promise the largest product of gains."""
        pairs = self.pairs[:, loose]
        untried = np.flatnonzero(self.seen[pairs].min(axis=0) == 0)
        if len(loose) > 1 and np.isfinite(bound):
            for side in pairs[:, untried[:TRIALS]].ravel().tolist():
                self._solve((*zeros, side), bound, x[side])
        rates = self.gains[pairs] / np.maximum(self.seen[pairs], 1)
        return int(loose[(rates * x[pairs] + tolerances.CONTRADICTION).prod(axis=0).argmax()])
