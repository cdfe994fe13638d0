"""Branch and bound on the neurons' signs, over one warm LP.

A branch sets y or v to 0, so it needs no binaries. With the best point known, this is several
times quicker than a MILP solver, whose cuts and heuristics gain little on these relaxations.
"""

import heapq
from collections.abc import Callable

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.proof.duality import Bound, BoundingLp
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.relaxation import Relaxation
from omlt_dca.network.graph import Array

# Going depth first keeps the basis warm. After this many nodes, the lowest bound gets its turn.
DIVE = 64
# A neuron's branches are tried out until each side was seen this often.
RELIABLE = 1
TRIALS = 8
# Open nodes take about 200 bytes each.
MOST_OPEN = 2_000_000

Node = tuple[float, tuple[int, ...], float]  # bound, the columns set to 0, the last one's value


class Brancher:
    """For linear costs and continuous variables. `nodes` counts the LPs."""

    def __init__(self, goal: Goal, relaxation: Relaxation) -> None:
        self.goal, self.relaxation = goal, relaxation
        self.lp = BoundingLp(relaxation.with_hulls())
        self.pairs = np.array([relaxation.y, relaxation.v])
        # For each column, the gains in the bound for each unit that was branched away.
        self.gains, self.seen = np.zeros((2, len(self.lp.cost)))
        self.nodes, self.unsettled = 0, np.inf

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
        if found.x is not None:
            values = found.x[self.pairs]
            if len(loose := np.flatnonzero(values.min(axis=0) > tolerances.KINK)):
                pair = self._choose(loose, found.x, bound, zeros)
                sides = sorted(self.pairs[:, pair].tolist(), key=lambda side: -found.x[side])
                return [(bound, (*zeros, side), found.x[side]) for side in sides]
            goal.descend(found.x[: goal.problem.model.n_variables])
        self.unsettled = min(self.unsettled, bound)
        return []

    def _solve(self, zeros: tuple[int, ...], inherited: float, removed: float) -> Bound:
        self.goal.ledger.check()
        self.nodes += 1
        upper = self.relaxation.program.upper.copy()
        upper[list(zeros)] = 0
        self.lp.set_upper(upper)
        found = self.lp.solve(self.goal.ledger.remaining())
        bound = found.value + self.relaxation.offset
        if np.isfinite(inherited):
            gain = bound - inherited if np.isfinite(bound) else self.goal.cutoff - inherited
            self.gains[zeros[-1]] += max(gain, 0) / removed
            self.seen[zeros[-1]] += 1
        return Bound(bound, found.x)

    def _choose(self, loose: Array, x: Array, bound: float, zeros: tuple[int, ...]) -> int:
        """The neuron whose two branches promise the largest product of gains."""
        pairs = self.pairs[:, loose]
        untried = np.flatnonzero(self.seen[pairs].min(axis=0) < RELIABLE)
        if len(loose) > 1 and np.isfinite(bound):
            for side in pairs[:, untried[:TRIALS]].ravel().tolist():
                self._solve((*zeros, side), bound, x[side])
        rates = self.gains[pairs] / np.maximum(self.seen[pairs], 1)
        return int(loose[(rates * x[pairs] + tolerances.CONTRADICTION).prod(axis=0).argmax()])
