"""A smooth program whose functions are the outputs of one network.

    minimise  cost(x) + |r(x)|^2 / 2
    subject to  row_lower <= rows(x) <= row_upper,  lower <= x <= upper

The network's outputs are the cost, the residuals r and then the rows. Its hidden layers are no
variables, so this is the *reduced space*. Signs are as in `program.py`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Program, Solution
from omlt_dca.network.expansion import Expansion, dependence
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.matrices import to_dense

Entries = tuple[Array, Array]  # rows and columns of a matrix, sorted by row and then by column


@dataclass(frozen=True)
class NonlinearProgram:
    network: Network
    n_residuals: int
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    dense: bool
    _last: list[Expansion] = field(default_factory=list, init=False, repr=False)

    def at(self, x: Array) -> Expansion:
        """Solvers ask for one thing after another at the same point, so the last one is kept."""
        if not (self._last and np.array_equal(self._last[0].x, x)):
            self._last[:] = [Expansion(self.network, np.array(x), self.dense)]
        return self._last[0]

    def split(self, outputs: Any) -> tuple[Any, Any, Any]:
        """The cost, the residuals and the rows."""
        return outputs[0], outputs[self._residuals], outputs[self._rows]

    def value(self, x: Array) -> float:
        cost, residuals, _ = self.split(self.at(x).outputs)
        return float(cost + residuals @ residuals / 2)

    def rows(self, x: Array) -> Array:
        return self.at(x).outputs[self._rows]

    def violation(self, x: Array) -> float:
        rows = self.rows(x)
        return float(np.maximum(self.row_lower - rows, rows - self.row_upper).max(initial=0))

    def gradient(self, x: Array) -> Array:
        return self.seed(x, 1.0, np.zeros(len(self.row_lower))) @ self.at(x).jacobian

    def jacobian(self, x: Array) -> Matrix:
        return self.at(x).jacobian[self._rows]

    def seed(self, x: Array, weight: float, multipliers: Array) -> Array:
        """The gradient of ``weight * objective - multipliers' rows`` by the outputs."""
        return np.concatenate(
            [[weight], weight * self.at(x).outputs[self._residuals], -multipliers]
        )

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Matrix:
        """Of the Lagrangian ``weight * objective - multipliers' rows``, by x."""
        hessian = self.at(x).hessian(self.seed(x, weight, multipliers))
        if not self.n_residuals:
            return hessian
        slopes = self.at(x).jacobian[self._residuals]
        return hessian + weight * (slopes.T @ slopes)

    def linearised(self, x: Array) -> Program:
        """The LP that touches this program at x."""
        jacobian = self.jacobian(x)
        offset = self.rows(x) - jacobian @ x
        sides = self.row_lower - offset, self.row_upper - offset
        return Program(self.gradient(x), jacobian, *sides, self.lower, self.upper)

    def confirms(self, solution: Solution) -> bool:
        """Whether the first-order conditions hold, whatever the solver said."""
        if not np.isfinite(self.at(solution.x).outputs).all():
            return False
        x, tangent = solution.x, self.linearised(solution.x)
        # The tolerance grows with the gradient, which is huge where a root sits on its bound. So
        # first take out what the bounds rightly hold.
        balance = solution.multipliers @ tangent.rows
        left = tangent.cost - balance
        room = np.where(left > 0, x - self.lower, self.upper - x)
        held = (abs(left) > 1) & (abs(left) * np.minimum(room, 1) <= tolerances.RESIDUAL)
        rest = replace(solution, reduced=np.where(held, 0, solution.reduced))
        return tangent.confirms(rest, np.where(held, balance, tangent.cost))

    @cached_property
    def sparsity(self) -> tuple[Entries, Entries]:
        """Where the Jacobian, and the Hessian's lower triangle, can be non-zero."""
        pattern = dependence(self.network, self.dense)
        with np.errstate(all="ignore"):  # counting paths may overflow, which leaves them non-zero
            slopes = pattern.jacobian[self._residuals]
            hessian = pattern.hessian(np.ones(self.network.n_outputs)) + slopes.T @ slopes
        rows, columns = _entries(hessian)
        lower = rows >= columns
        return _entries(pattern.jacobian[self._rows]), (rows[lower], columns[lower])

    @property
    def _residuals(self) -> slice:
        return slice(1, 1 + self.n_residuals)

    @property
    def _rows(self) -> slice:
        return slice(self._residuals.stop, None)


def values_at(matrix: Matrix, entries: Entries) -> Array:
    """The matrix's values at these places."""
    if not len(entries[0]):
        return np.zeros(0)
    return (
        to_dense(sparse.csr_array(matrix)[entries]) if sparse.issparse(matrix) else matrix[entries]
    )


def _entries(matrix: Matrix) -> Entries:
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
    rows, columns = matrix.nonzero()
    return rows, columns
