"""A large sparse program that stays in HiGHS, with its basis, while its bounds and cuts change."""

import numpy as np

from omlt_dca.engine.backends import simplex
from omlt_dca.engine.backends.program import Program, Solution, Status
from omlt_dca.engine.backends.settings import CONVEX
from omlt_dca.engine.backends.tangents import Epigraph
from omlt_dca.engine.runtime.limits import Limits
from omlt_dca.network.graph import Array, Matrix


class WarmProgram:
    """It only proposes points: no answer is checked, and tangents stand for the squares.

    *Cuts* are the rows ``rows @ x >= lower`` that are added after the program's own.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.epigraph = program, Epigraph.of(program)
        self.lower, self.upper = program.lower, program.upper
        self.highs = simplex.load(self.epigraph.linear_program(program), None, **simplex.LARGE)
        self.cuts = np.zeros(0, dtype=np.int32)  # their rows in HiGHS
        self.stale = np.zeros(0, dtype=np.int32)

    def add_cuts(self, rows: Matrix, lower: Array) -> None:
        self.cuts = np.r_[self.cuts, self._add_rows(rows, lower, np.full(len(lower), np.inf))]

    def keep_cuts(self, kept: Array) -> None:
        """Drop the cuts outside a mask. They are freed now, and deleted once they are basic."""
        dropped, self.cuts = self.cuts[~kept], self.cuts[kept]
        endless = np.full(len(dropped), np.inf)
        self.highs.changeRowsBounds(len(dropped), dropped, -endless, endless)
        self.stale = np.union1d(self.stale, dropped)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        changed = np.flatnonzero((lower != self.lower) | (upper != self.upper)).astype(np.int32)
        self.highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self.lower, self.upper = lower.copy(), upper.copy()

    def set_cost(self, cost: Array) -> None:
        self.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def start_from(self, guess: Solution) -> None:
        """Begin at the basis of a solution without cuts. With squares, the start stays cold."""
        if self.program.squares is None:
            simplex.start_from(self.highs, *simplex.sides_at(self.program, guess))

    def solve(self, limits: Limits) -> Solution:
        """The solution's multipliers are those of the program's rows, then those of the cuts."""
        limits.check()
        for _ in range(CONVEX.tangent_rounds):
            if (status := simplex.run(self.highs, limits.remaining())) is not Status.OPTIMAL:
                limits.check()
                return Solution(status)
            found = self.highs.getSolution()
            x = np.array(found.col_value)
            duals, reduced = np.array(found.row_dual), np.array(found.col_dual)
            if (tangents := self.epigraph.cuts(x, CONVEX.tangent_accuracy)) is None:
                break
            self._add_rows(tangents[0], np.full(len(tangents[1]), -np.inf), tangents[1])
        n_rows, n = self.program.rows.shape
        solution = Solution(status, x[:n], np.r_[duals[:n_rows], duals[self.cuts]], reduced[:n])
        if len(self.stale) > CONVEX.spare_rows + len(self.cuts):
            self.highs.deleteRows(len(self.stale), self.stale)
            self.cuts = (self.cuts - np.searchsorted(self.stale, self.cuts)).astype(np.int32)
            self.stale = self.stale[:0]
        return solution

    def _add_rows(self, rows: Matrix, lower: Array, upper: Array) -> Array:
        first = self.highs.getNumRow()
        self.highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
        return np.arange(first, first + len(lower), dtype=np.int32)
