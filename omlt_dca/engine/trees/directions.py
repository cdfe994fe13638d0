"""Directions that keep the linear rows, and how far one can go along each.

With a slack for each row, A x - r = 0. A random basis of that system gives, as in the simplex
method, one direction for each variable outside it. With no rows these are the coordinates. Under a
budget they are trades between two variables, or the spending of the slack.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from omlt_dca.engine.problem.model import Model
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array

NEGLIGIBLE = 1e-10  # in units of each variable's width


class Directions:
    """`rows` and `free` are masks. `width` is each variable's typical range."""

    def __init__(self, host: Model, rows: Array, free: Array, width: Array) -> None:
        n, self.host, self.width = host.n_variables, host, width
        free = free & (width > 0)
        rows = rows & (abs(host.rows.matrix[:, :n]) @ free > 0)
        self.rows = Affine(host.rows.matrix[rows][:, :n], host.rows.offset[rows])
        self.row_lower, self.row_upper = host.row_lower[rows], host.row_upper[rows]
        in_rows = abs(self.rows.matrix).sum(axis=0) > 0
        self.alone, self.tied = np.flatnonzero(free & ~in_rows), np.flatnonzero(free & in_rows)
        self.entries = len(self.row_lower) * (len(self.tied) + len(self.row_lower))

    def draw(self, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """One sweep's directions in random order, each as (variables, weights)."""
        found = [(np.array([k]), np.ones(1)) for k in self.alone] + list(self._edges(rng))
        return [found[k] for k in rng.permutation(len(found))]

    def reach(self, z: Array, d: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """For each column of z, the least and the greatest t at which z + t d is feasible."""
        moved = np.flatnonzero(d)
        slopes, values = d[moved], z[moved]
        floor, ceiling = lower[moved], upper[moved]
        if len(self.tied):
            rates, sizes = self.rows.matrix @ d, abs(self.rows.matrix) @ abs(d)
            rows = np.flatnonzero(abs(rates) > NEGLIGIBLE * sizes)
            slopes, values = np.r_[slopes, rates[rows]], np.vstack([values, self.rows(z)[rows]])
            floor, ceiling = (
                np.r_[floor, self.row_lower[rows]],
                np.r_[ceiling, self.row_upper[rows]],
            )
        ends = np.array([floor[:, None] - values, ceiling[:, None] - values]) / slopes[:, None]
        return np.minimum(ends.min(axis=0).max(axis=0), 0), np.maximum(
            ends.max(axis=0).min(axis=0), 0
        )

    def _edges(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        if not len(self.tied):
            return
        integer, count = self.host.integer[self.tied], len(self.tied)
        matrix = self.rows.matrix[:, self.tied].toarray() * self.width[self.tied]
        matrix /= abs(matrix).max(axis=1, keepdims=True)
        matrix = np.hstack([matrix, -np.eye(len(matrix))[:, self.row_lower < self.row_upper]])
        # Pivoting prefers heavy columns. A row whose slack is in the basis is free to change.
        slacks = rng.choice([1e2, 1e-4], matrix.shape[1] - count)
        weights = np.r_[np.where(integer, 1e-2, 1) * rng.uniform(0.1, 1, count), slacks]
        triangle, order = linalg.qr(matrix * weights, mode="r", pivoting=True)
        rank = (abs(triangle.diagonal()) > NEGLIGIBLE).sum()
        edges = np.zeros((len(order), len(order) - rank))
        edges[order[:rank]] = -linalg.solve_triangular(
            triangle[:rank, :rank], triangle[:rank, rank:]
        )
        edges[order[rank:]] = np.eye(len(order) - rank)
        for edge in (edges * weights[:, None])[:count].T:
            moved = np.flatnonzero(abs(edge) > NEGLIGIBLE * abs(edge).max())
            steps, whole = edge[moved] * self.width[self.tied[moved]], integer[moved]
            if whole.any():  # then t is an integer, and the integers must move by whole numbers
                steps /= abs(steps[whole]).min()
                if not np.allclose(steps[whole], np.rint(steps[whole]), 0, NEGLIGIBLE):
                    continue
                steps[whole] = np.rint(steps[whole])
            if len(moved):
                yield self.tied[moved], steps
