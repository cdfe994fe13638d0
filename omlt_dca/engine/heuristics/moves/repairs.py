"""Mend the rows that a move breaks by steps of other variables, as an *ejection chain* does.

A dose then follows the binary that allows it, and a share that grows takes from another share.
"""

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.heuristics.moves.choices import random_entries
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array, Box, Matrix
from omlt_dca.network.matrices import scale_columns

# A chain has at most this many links. Each is the best of as many random variables of a row.
LINKS = 5


class Repairs:
    """Mends those of the rows ``sides[0] <= rows @ u <= sides[1]`` that have a `movable` variable.

    Attributes:
        count: How many rows those are.
    """

    def __init__(self, rows: Matrix, sides: Array, movable: Array, box: Box, whole: Array) -> None:
        kept = abs(rows) @ movable > 0
        self.rows, self.count, self.box, self.whole = rows[kept], kept.sum(), box, whole
        self.columns, self.partners = self.rows.T.tocsr(), scale_columns(self.rows, movable)
        self.partners.eliminate_zeros()
        self.row_lower, self.row_upper = sides[:, kept]

    def __call__(
        self, moves: Matrix, u: Array, chain: Array, rng: np.random.Generator, context: Context
    ) -> Matrix:
        """Lengthen each row of `moves`, which changes the column of u that `chain` gives.

        A row counts as broken if the move misses it by more than u does.
        """
        values, mended = self.rows @ u, np.ones(len(chain), dtype=bool)
        least = np.minimum(self.row_lower[:, None] - values, 0)
        most = np.maximum(self.row_upper[:, None] - values, 0)
        for _ in range(LINKS):
            changes = moves @ self.columns
            move = np.repeat(np.arange(len(chain)), np.diff(changes.indptr))
            places = changes.indices, chain[move]
            needs = changes.data.clip(least[places], most[places]) - changes.data
            broken = np.flatnonzero((abs(needs) > tolerances.SOLVER) & mended[move])
            context.charge(2e-4 + 3e-8 * changes.nnz + 5e-7 * len(broken))
            if not len(broken):
                break
            move, row = move[broken], changes.indices[broken]
            steps = self._steps(moves, move, row, needs[broken], u, chain[move], rng)
            moves, mended = moves + steps, np.diff(steps.indptr) > 0
        return moves

    def _steps(
        self,
        moves: Matrix,
        move: Array,
        row: Array,
        needs: Array,
        u: Array,
        chain: Array,
        rng: np.random.Generator,
    ) -> Matrix:
        """For each broken row of a move, a step of a variable that the move has left alone."""
        entries = random_entries(self.partners.indptr, row, rng.random((LINKS, len(row))))
        variable, weight = self.partners.indices[entries], self.partners.data[entries]
        steps, now = needs / weight, u[variable, chain]
        rounded = np.copysign(np.ceil(abs(steps) - tolerances.INTEGER), steps)
        targets = now + np.where(self.whole[variable], rounded, steps)
        steps = targets.clip(self.box[0][variable], self.box[1][variable]) - now
        steps *= (moves[np.tile(move, LINKS), variable.ravel()] == 0).reshape(steps.shape)
        best = np.minimum(abs(steps * weight), abs(needs)).argmax(axis=0), np.arange(len(row))
        some = np.flatnonzero(steps[best])
        keys, first = np.unique(move[some] * len(u) + variable[best][some], return_index=True)
        starts = np.searchsorted(keys, np.arange(moves.shape[0] + 1) * len(u))
        return sparse.csr_array((steps[best][some[first]], keys % len(u), starts), moves.shape)
