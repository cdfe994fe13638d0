"""The market's inner problem: the cheapest outputs under a growing set of dense rows.

    minimise  linear'p + quadratic'p^2   with   offer_min <= p <= offer_max,  low <= rows p <= high

Each solver starts from its last answer. It returns the outputs and the rows' multipliers (the
cost's derivative in the row's limit), or None if the rows cannot be met.
"""

import daqp
import highspy
import numpy as np
import piqp
from scipy import sparse

from omlt_dca.datacenter.market.grid import Grid
from omlt_dca.datacenter.sites import MW_TOLERANCE

Answer = tuple[np.ndarray, np.ndarray] | None

_PRICE_TOLERANCE = 1e-6  # $/MWh by which a dispatch may miss its optimality conditions
_DENSE_OFFERS = 200  # beyond this, a sparse interior-point solve beats a dense warm start


class LinearDispatch:
    """HiGHS's dual simplex, which keeps its basis between solves."""

    def __init__(self, grid: Grid) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("small_matrix_value", 1e-12)
        self._columns = np.arange(len(grid.linear), dtype=np.int32)
        self._highs.addVars(len(self._columns), grid.offer_min, grid.offer_max)
        self._highs.changeColsCost(len(self._columns), self._columns, grid.linear)

    def solve(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Answer:
        highs, verdicts = self._highs, highspy.HighsModelStatus
        for row in rows[highs.getNumRow() :]:
            highs.addRow(0, 0, len(row), self._columns, row)
        highs.changeRowsBounds(len(rows), np.arange(len(rows), dtype=np.int32), low, high)
        highs.run()
        if highs.getModelStatus() not in (verdicts.kOptimal, verdicts.kInfeasible):
            highs.clearSolver()  # a stale basis can be too ill-conditioned to finish from
            highs.run()
        if highs.getModelStatus() == verdicts.kInfeasible:
            return None
        if highs.getModelStatus() != verdicts.kOptimal:
            raise _unsolved(highs.modelStatusToString(highs.getModelStatus()))
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)


class QuadraticDispatch:
    """DAQP from the last active set, and PIQP where that answer fails its check."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._duals = np.zeros(0)
        self._feasibility = LinearDispatch(grid)

    def solve(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Answer:
        if len(self._grid.linear) <= _DENSE_OFFERS and (found := self._active_set(rows, low, high)):
            return found
        if self._feasibility.solve(rows, low, high) is None:
            return None
        return self._interior_point(rows, low, high)

    def _active_set(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Answer:
        grid, offers = self._grid, len(self._grid.linear)
        upper, lower = np.append(grid.offer_max, high), np.append(grid.offer_min, low)
        sense = np.where(upper == lower, 5, 0).astype(np.intc)  # 5 is DAQP's equality
        start = np.pad(self._duals, (0, len(upper) - len(self._duals)))
        hessian, linear = np.diag(2 * grid.quadratic), grid.linear.copy()
        output, _, flag, info = daqp.solve(
            hessian, linear, rows, upper, lower, sense, dual_start=start, eps_prox=-1e-4
        )
        duals, values = info["lam"], np.append(output, rows @ output)
        residual = hessian @ output + grid.linear + duals[:offers] + duals[offers:] @ rows
        violation = np.maximum(values - upper, lower - values).max()
        if not (flag > 0 and violation <= MW_TOLERANCE and abs(residual).max() <= _PRICE_TOLERANCE):
            self._duals = np.zeros(0)
            return None
        self._duals = duals
        return output, -duals[offers:]

    def _interior_point(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Answer:
        """The first row, the balance of power, is an equality."""
        grid, solver = self._grid, piqp.SparseSolver()
        solver.settings.eps_duality_gap_rel = 1e-12  # prices are the duals, which converge last
        solver.setup(
            sparse.diags(2 * grid.quadratic, format="csc"),
            grid.linear,
            *(sparse.csc_matrix(rows[:1]), low[:1]),
            *(sparse.csc_matrix(rows[1:]), low[1:], high[1:]),
            *(grid.offer_min, grid.offer_max),
        )
        if (status := solver.solve()) != piqp.PIQP_SOLVED:
            raise _unsolved(status.name)
        result = solver.result
        return np.array(result.x), np.append(-result.y, result.z_l - result.z_u)


def _unsolved(status: str) -> ValueError:
    return ValueError(f"The market did not clear ({status}). Check the case's limits and costs.")
