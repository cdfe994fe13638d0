"""HiGHS, for large or sparse LPs, and for every LP whose verdict the user is told."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import MANY_ROWS, Program, Solution, Status
from omlt_dca.engine.backends.watch import in_thread
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array, Matrix

# HiGHS's calls are watched from this many entries in an LP's rows, or in a MILP's.
LP_ENTRIES, MILP_ENTRIES = 50_000, 300
# HiGHS's presolve runs for seconds past its time limit on long rows, and removes next to nothing
# from a network's. Its work goes with the sum of the rows' squared lengths.
PRESOLVE_WORK = 10**7
_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}
_BASIS = np.array(
    [
        highspy.HighsBasisStatus.kUpper,
        highspy.HighsBasisStatus.kBasic,
        highspy.HighsBasisStatus.kLower,
    ]
)
# For a large LP. Exact steepest-edge weights cost a solve for every row of a given basis, and Devex
# weights none. Rounding in its factors exceeds the tightest tolerances, at which HiGHS would stall.
LARGE = {
    "simplex_dual_edge_weight_strategy": 1,
    "primal_feasibility_tolerance": tolerances.FEASIBLE / 10,
    "dual_feasibility_tolerance": tolerances.FEASIBLE,
}


def load(program: Program, integer: Array | None = None, **options: object) -> Any:
    """A quiet HiGHS instance that holds the linear part of the program."""
    highs = highspy.Highs()
    defaults = {
        "output_flag": False,
        "small_matrix_value": 1e-12,  # the least that it takes; smaller entries are dropped
        "primal_feasibility_tolerance": tolerances.SOLVER,
        "dual_feasibility_tolerance": tolerances.SOLVER,
    }
    for name, value in (defaults | options).items():
        highs.setOptionValue(name, value)
    _pass(highs, program, integer)
    return highs


def _pass(highs: Any, program: Program, integer: Array | None = None) -> None:
    rows = sparse.csr_array(program.rows)
    n_rows, n_columns = rows.shape
    highs.passModel(
        *(n_columns, n_rows, rows.nnz, highspy.MatrixFormat.kRowwise, highspy.ObjSense.kMinimize),
        *(0.0, program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
        *(rows.indptr, rows.indices, rows.data),
        np.zeros(n_columns, np.int32) if integer is None else integer.astype(np.int32),
    )


def work(highs: Any) -> float:
    """The work of HiGHS's last LP: see `Context.charge`."""
    size = highs.getNumNz() + 5 * highs.getNumRow() + 2 * highs.getNumCol()
    return float(
        3e-4 + 1.5e-7 * size + highs.getInfo().simplex_iteration_count * (5e-6 + 2e-9 * size)
    )


def run(highs: Any, seconds: float, mixed: bool = False) -> Status:
    """Run HiGHS. If this raises for a MILP (`mixed`), the instance must not be used again."""

    def call() -> None:
        # HiGHS refuses any number but that of this thread's pool, if the user has started one.
        highs.setOptionValue("threads", highs.getThreadSchedulerNumThreads() or 1)
        highs.run()

    # HiGHS counts its limit over all the runs of one instance.
    highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))
    few_entries = highs.getNumNz() < (MILP_ENTRIES if mixed else LP_ENTRIES)
    if few_entries and min(highs.getNumRow(), highs.getNumCol()) < MANY_ROWS:
        call()
    else:  # it reads the option anew whenever it looks at the clock, but for a MILP's inner LPs
        in_thread(call, seconds, lambda: highs.setOptionValue("time_limit", 0.0), patient=not mixed)
    return _STATUSES.get(highs.getModelStatus(), Status.FAILED)


def start_from(highs: Any, column_sides: Array, row_sides: Array) -> None:
    """Set the basis. A side is 1 at a lower bound, -1 at an upper one, and 0 for a basic entry."""
    basis = highspy.HighsBasis()
    basis.col_status = _BASIS[1 + column_sides.astype(int)].tolist()
    basis.row_status = _BASIS[1 + row_sides.astype(int)].tolist()
    basis.alien = True  # HiGHS completes or trims it
    highs.setBasis(basis)


def sides_at(program: Program, guess: Solution) -> tuple[Array, Array]:
    """The bounds and rows that hold a guess: those with a multiplier, and those that it meets."""

    def sides(values: Array, lower: Array, upper: Array, duals: Array) -> Array:
        near = tolerances.FEASIBLE
        met = np.where(values <= lower + near, 1, np.where(values >= upper - near, -1, 0))
        return np.where(duals != 0, np.sign(duals), met)

    return (
        sides(guess.x, program.lower, program.upper, guess.reduced),
        sides(program.rows @ guess.x, program.row_lower, program.row_upper, guess.multipliers),
    )


def is_mostly_bounds(program: Program) -> bool:
    """Whether it is large, and most rows read one variable at most, as with many one-input blocks.

    Presolve turns those into bounds at once, where the simplex method pivots for each of them.
    """
    rows = program.rows
    large = rows.shape[0] >= MANY_ROWS and sparse.issparse(rows)
    return bool(large and np.quantile(np.diff(rows.indptr), 0.9) <= 1)


def is_slow_to_presolve(program: Program) -> bool:
    return bool(np.square((program.rows != 0).sum(axis=1), dtype=float).sum() > PRESOLVE_WORK)


class Simplex:
    """Starts from the guess's active set, and keeps its basis when rows are added."""

    name = "HiGHS"

    def __init__(self, program: Program, hessian: Matrix | None, guess: Solution | None) -> None:
        # The limit is far beyond any honest solve, and ends a cycle.
        limit = 10_000 + 100 * sum(program.rows.shape)
        large = program.rows.shape[0] >= MANY_ROWS and sparse.issparse(program.rows)
        options = LARGE if large else {"presolve": "off"}
        self.highs = load(program, None, simplex_iteration_limit=limit, **options)
        if is_mostly_bounds(program):
            return  # a basis would keep presolve from running
        if guess is not None and large:
            start_from(self.highs, *sides_at(program, guess))
        elif guess is not None and guess.reduced.any():
            start_from(self.highs, np.sign(guess.reduced), np.sign(guess.multipliers))

    def add_rows(self, more: Program) -> None:
        rows = sparse.csr_array(more.rows)
        bounds = more.row_lower, more.row_upper
        self.highs.addRows(rows.shape[0], *bounds, rows.nnz, rows.indptr, rows.indices, rows.data)

    def solve(self, cost: Array, seconds: float) -> Solution:
        self.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        status = run(self.highs, seconds)
        self.work = work(self.highs)
        if status is not Status.OPTIMAL:
            return Solution(status)
        found = self.highs.getSolution()
        return Solution(status, *map(np.array, (found.col_value, found.row_dual, found.col_dual)))


class WarmSimplex:
    """Solves LPs of one shape, each from the last one's basis. No answer is checked."""

    def __init__(self, context: Context) -> None:
        self.context, self.highs, self.basis = context, None, None

    def solve(self, program: Program) -> Array | None:
        """A minimiser, if there is one."""
        self.context.limits.check()
        if self.highs is None:
            presolve = "off" if is_slow_to_presolve(program) else "choose"
            self.highs = load(program, None, presolve=presolve, **LARGE)
        else:
            _pass(self.highs, program)
        if self.basis is not None:
            self.highs.setBasis(self.basis)
        status = run(self.highs, self.context.limits.remaining())
        self.context.charge(work(self.highs))
        if status is not Status.OPTIMAL:
            return None
        self.basis = self.highs.getBasis()
        return np.array(self.highs.getSolution().col_value)
