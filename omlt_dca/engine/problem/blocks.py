"""Find a host that falls into many small *blocks* once a few coupling rows are set aside.

    minimise  sum_k cost_k(u_k)    subject to  lower <= sum_k activity_k(u_k) <= upper

Block k has the free variables u_k, its networks, and the rows and squares that read nothing else.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.problem.definitions import Definitions
from omlt_dca.engine.problem.host import Host
from omlt_dca.network.graph import Array, Matrix
from omlt_dca.network.matrices import scale_columns

# A row that reads this many parts or lone variables couples them. A shorter one merges them.
COUPLING_LENGTH = 8


@dataclass(frozen=True)
class BlockTable:
    """Each block's share at each of a batch of points. A block that misses its rows costs inf."""

    costs: Array  # (blocks, points)
    activities: Array  # (coupling rows, blocks, points)


class Blocks:
    """The blocks of one host.

    Attributes:
        coupling: The coupling rows.
        owners: The block of each free variable.
    """

    def __init__(self, host: Host) -> None:
        program, parts = host.program, np.concatenate(host.parts)
        lone = np.flatnonzero(parts < 0)
        parts[lone] = host.n_parts + np.arange(len(lone))
        members = picks(parts, host.n_parts + len(lone))
        touched = abs(program.rows) @ members
        coupling = np.diff(touched.indptr) >= COUPLING_LENGTH
        ties = touched[~coupling]
        if program.squares is not None:
            ties = sparse.vstack([ties, abs(program.squares.matrix) @ members], format="csr")
        graph = sparse.block_array([[None, ties.T], [ties, None]])
        labels = connected_components(graph, directed=False)[1][parts]

        self.host, self.coupling = host, np.flatnonzero(coupling)
        self.definitions = Definitions(host, ~coupling)
        # What no free variable moves is one more block, with a constant share.
        moving, self.owners = np.unique(labels[self.definitions.free], return_inverse=True)
        self.count, numbers = len(moving) + 1, np.full(graph.shape[0], len(moving))
        numbers[moving] = np.arange(len(moving))
        self._sums = picks(numbers[labels], self.count).T.tocsr()
        self._own = program.with_rows(np.flatnonzero(~coupling))

    @property
    def widest(self) -> int:
        """The most free variables that a block has."""
        return int(np.bincount(self.owners).max(initial=0))

    def tabulate(self, u: Array) -> BlockTable:
        """One forward pass serves all the blocks. `u` is (free variables, points)."""
        program, own, n = self.host.program, self._own, self.host.n
        x = self.definitions.complete(u)
        costs = scale_columns(self._sums, program.cost) @ x
        if program.squares is not None:
            costs += self._by_block(program.squares.matrix) @ (program.squares(x) ** 2 / 2)
        missed = self._by_block(own.rows) @ _outside(own.rows @ x, own.row_lower, own.row_upper)
        missed += self._sums[:, :n] @ _outside(x[:n], own.lower[:n], own.upper[:n])
        weights = program.rows[self.coupling].toarray()
        activities = np.array([scale_columns(self._sums, row) @ x for row in weights])
        activities = np.nan_to_num(activities).reshape(-1, *costs.shape)
        return BlockTable(np.where((missed > 0) | np.isnan(costs), np.inf, costs), activities)

    def _by_block(self, rows: Matrix) -> Matrix:
        """The matrix that adds up the values of each block's own rows."""
        return (self._sums @ abs(rows).T).sign()


def _outside(values: Array, lower: Array, upper: Array) -> Array:
    return np.asarray(np.maximum(lower - values.T, values.T - upper).T > tolerances.FEASIBLE) * 1.0
