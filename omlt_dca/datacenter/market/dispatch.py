"""The market's inner problem: the cheapest outputs p under a growing set of dense rows.

minimise  linear'p + quadratic'p^2   with   offer_min <= p <= offer_max,  low <= rows p <= high
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.datacenter.market.grid import Grid
from omlt_dca.engine.backends.convex import ConvexSolver
from omlt_dca.engine.backends.program import Program, Solution, Status
from omlt_dca.engine.backends.settings import CONVEX
from omlt_dca.engine.backends.simplex import Simplex
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.derivatives import Affine


class Dispatch:
    """Each solve starts from the last solution."""

    def __init__(self, grid: Grid) -> None:
        self._grid, curved = grid, np.flatnonzero(grid.quadratic)
        roots = sparse.diags_array(np.sqrt(2 * grid.quadratic), format="csr")[curved]
        small = len(grid.linear) <= CONVEX.active_set_qp
        self._stored = sparse.csr_array if len(curved) and not small else np.asarray
        roots = roots.toarray() if small else roots
        self._squares = Affine(roots, np.zeros(len(curved))) if len(curved) else None
        self._last: Solution | None = None

    def solve(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Solution | None:
        """None if the rows cannot be met. A multiplier is the cost's slope in its row's limit."""
        grid, guess, rows = self._grid, self._last, self._stored(rows)
        program = Program(
            grid.linear, rows, low, high, grid.offer_min, grid.offer_max, self._squares
        )
        if guess is not None:
            added = 0, len(low) - len(guess.multipliers)
            guess = replace(guess, multipliers=np.pad(guess.multipliers, added))
        found = ConvexSolver(program, Context(), guess).solve(grid.linear)
        if found.status is not Status.OPTIMAL:
            # A load is called infeasible only on the word of HiGHS.
            checked = Simplex(program, None, None).solve(grid.linear, np.inf)
            if checked.status is Status.INFEASIBLE:
                return None
            if self._squares is not None or checked.status is not Status.OPTIMAL:
                raise ValueError("The market did not clear. Check the case's limits and costs.")
            found = checked
        self._last = found
        return found
