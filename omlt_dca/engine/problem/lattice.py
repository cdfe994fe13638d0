"""A problem as one network of its free variables u, for moves among integers.

Every variable that an equality defines is folded in (see `definitions.py`). The network gives the
cost, the residuals, and those rows and bounds that some u can still miss.
"""

from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.problem.definitions import Definitions
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.model import SignalLayout
from omlt_dca.network.bounds import product_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Layer, Matrix, Network
from omlt_dca.network.matrices import stack_rows, to_dense, to_sparse

# Beyond this many entries, a folded matrix stays sparse.
_DENSE_ENTRIES = 2_000_000


class Lattice:
    """The reduced problem.

    Attributes:
        free: The variables u. Continuous ones are among them only if nothing defines them.
        network: From u to the signals, in the order of `layout`.
        equalities: The equalities among u that are left, as a sparse matrix.
    """

    def __init__(self, host: Host) -> None:
        model, program = host.problem.model, host.program
        self.host, self.layout = host, SignalLayout(model.n_residuals)
        self.definitions = Definitions(host)
        self.free = self.definitions.free
        self.integer = model.integer[self.free]
        self.lower, self.upper = (side[self.free] for side in host.problem.box)
        count, folded, constants = (
            len(self.free),
            self.definitions.map.matrix,
            self.definitions.map.offset,
        )

        defined = np.setdiff1d(np.arange(host.n), self.free)
        rows = stack_rows([program.rows, picks(defined, len(program.cost))])
        row_lower = np.r_[program.row_lower, model.lower[defined]] - rows @ constants
        row_upper = np.r_[program.row_upper, model.upper[defined]] - rows @ constants
        rows = _without_dust(rows @ folded)
        box = np.r_[self.lower, program.lower[host.n :]], np.r_[self.upper, program.upper[host.n :]]
        least, most = product_bounds(rows, *box)
        live = (least < row_lower - tolerances.SOLVER) | (most > row_upper + tolerances.SOLVER)
        self.row_lower, self.row_upper, rows = row_lower[live], row_upper[live], rows[live]
        plain = np.diff(rows[:, count:].indptr) == 0
        self.equalities = rows[plain & (self.row_lower == self.row_upper)][:, :count]

        squares = program.squares or Affine(picks(self.free[:0], len(program.cost)), np.zeros(0))
        objective = stack_rows([program.cost[None], squares.matrix])
        offset = objective @ constants + np.r_[host.offset, squares.offset]
        signals = stack_rows([objective @ folded, rows])
        self.network = self._joined(signals, np.r_[offset, np.zeros(rows.shape[0])])

    @property
    def disjoint(self) -> bool:
        """Whether no variable is in two of the equalities, so that a swap can keep them all."""
        return bool(np.bincount(self.equalities.indices).max(initial=0) <= 1)

    @property
    def feeds_networks(self) -> Array:
        """A mask over u: the variables that move some network's input."""
        moved = abs(self.definitions.map.matrix[np.flatnonzero(self.host.inputs)])
        return np.asarray(moved.sum(axis=0)[: len(self.free)] > 0)

    def point(self, u: Array) -> Array:
        """All the variables z."""
        z = self.definitions.complete(u)[: self.host.n]
        problem = self.host.problem
        return problem.clip(np.where(problem.model.integer, np.rint(z), z))

    def _joined(self, signals: Matrix, offset: Array) -> Network:
        count, inputs = len(self.free), self.definitions.map.rows(slice(0, self.host.n))
        folded, layers = inputs.matrix[:, :count], []
        for layer in self.host.network.layers:
            first = [to_sparse(matrix) for source, matrix in layer.terms if source == 0]
            terms = [(0, m @ folded) for m in first] + [term for term in layer.terms if term[0]]
            bias = layer.bias + sum(matrix @ inputs.offset for matrix in first)
            layers.append(replace(layer, terms=tuple((s, _stored(m)) for s, m in terms), bias=bias))
        last = (0, _stored(signals[:, :count])), (len(layers), _stored(signals[:, count:]))
        return Network(count, (*layers, Layer(last, offset)))


def _without_dust(matrix: Matrix) -> Matrix:
    """A defining row cancels against itself, up to rounding."""
    matrix.data[abs(matrix.data) < 1e-12] = 0
    matrix.eliminate_zeros()
    return matrix


def _stored(matrix: Matrix) -> Matrix:
    return to_dense(matrix) if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES else matrix
