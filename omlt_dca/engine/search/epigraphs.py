"""Epigraph variables, such as t in  minimise t  subject to  t >= each output.

Gradient descent would chase such a variable with a multiplier for each row, and lag behind. So it
minimises the largest of the *pieces* that bound the variable's cost, and computes the variable.
"""

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.problem.settings import SCALING
from omlt_dca.engine.search.settings import GRADIENT
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import scale_columns, scale_rows


class Epigraphs:
    """`pieces` are affine in the other columns, sorted by variable. They replace `rows`."""

    def __init__(self, problem: Problem) -> None:
        model, n = problem.model, problem.model.n_variables
        cost = model.linear_cost[:n]
        entries = model.rows.matrix[:, :n].tocoo()
        pushes_up = cost[entries.col] * entries.data > 0
        side = np.where(pushes_up, model.row_lower[entries.row], model.row_upper[entries.row])
        other = np.where(pushes_up, model.row_upper[entries.row], model.row_lower[entries.row])

        chosen = np.isin(np.arange(n), entries.col) & (cost != 0) & ~model.integer
        chosen[entries.col[np.isinf(side) | np.isfinite(other)]] = False
        # A penalty's slack hardly shows in its rows, which are best kept as rows.
        chosen[entries.col[abs(cost[entries.col]) > SCALING.other_scale * abs(entries.data)]] = (
            False
        )
        chosen[model.residuals.matrix[:, :n].indices] = False
        for placement in model.placements:
            chosen[placement.inputs] = False
        shared = np.bincount(entries.row, chosen[entries.col]) > 1 if entries.nnz else chosen[:0]
        chosen[entries.col[shared[entries.row]]] = False

        self.variables, self.others = np.flatnonzero(chosen), np.ones(model.n_columns)
        self.others[self.variables] = 0
        used = chosen[entries.col]
        self.rows, self.cost = entries.row[used], cost[self.variables, None]
        factor, rows = cost[entries.col[used]] / entries.data[used], model.rows.rows(self.rows)
        # A variable's own bound is one more piece, a constant one.
        own = (cost * np.where(cost > 0, model.lower, np.where(cost < 0, model.upper, 0)))[chosen]
        constants = sparse.csr_array((len(own), model.n_columns))
        matrix = sparse.vstack([scale_rows(rows.matrix, -factor), constants], format="csr")
        offset = np.r_[factor * (side[used] - rows.offset), np.maximum(own, -1e30)]
        owner = np.r_[np.searchsorted(self.variables, entries.col[used]), np.arange(len(own))]
        order = np.argsort(owner, kind="stable")
        self.pieces = Affine(scale_columns(matrix, self.others), offset).rows(order)
        self.owner, self.first = owner[order], np.searchsorted(owner[order], np.arange(len(own)))
        self.spread = (GRADIENT.soft_maximum * abs(self.cost[self.owner])).astype(np.float32)

    def largest(self, pieces: Array) -> Array:
        """Each variable's share of the cost."""
        return np.maximum.reduceat(pieces, self.first) if len(pieces) else pieces

    def weights(self, pieces: Array, sharpness: Array) -> Array:
        """The gradient of a soft maximum, in the pieces."""
        behind = np.maximum(pieces - self.largest(pieces)[self.owner], -1e6)
        weights = np.exp(np.maximum(behind * sharpness / self.spread, -12))
        return weights / np.add.reduceat(weights, self.first)[self.owner]
