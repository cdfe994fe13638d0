"""Variables whose best value follows from the others': the least that their rows allow."""

import numpy as np

from omlt_dca.engine.problem.model import Model
from omlt_dca.network.graph import Array


class TightVariables:
    """Of the `candidates` (a mask), those that only inequalities and the linear cost read.

    Each has a side that it prefers, which is down if it costs nothing. No row that stops it on
    that side may read another of them.
    """

    def __init__(self, host: Model, candidates: Array) -> None:
        n, entries = host.n_variables, host.rows.matrix[:, : host.n_variables].tocoo()
        row, column, weight = entries.row, entries.col, entries.data
        chosen = np.pad(
            candidates & ~host.integer & (host.lower < host.upper), (0, host.n_columns - n)
        )
        equal = host.row_lower == host.row_upper
        inputs = (placement.inputs for placement in host.placements)
        for read in (column[equal[row]], host.residuals.matrix.indices, *inputs):
            chosen[read] = False
        sign = np.where(host.linear_cost[:n] < 0, -1.0, 1.0)  # sign * variable is to be small
        side = np.where(sign[column] * weight > 0, host.row_lower[row], host.row_upper[row])
        stops = chosen[column] & np.isfinite(side)
        chosen[column[stops & (np.bincount(row, chosen[column], len(equal))[row] > 1)]] = False
        kept = np.flatnonzero(stops & chosen[column])
        kept = kept[np.argsort(column[kept], kind="stable")]
        self.variables, self._starts = np.unique(column[kept], return_index=True)
        self._rows, self._sides = host.rows.rows(row[kept]), side[kept, None]
        self._pivots, self._signs = (sign[column] * weight)[kept, None], sign[self.variables, None]
        self._floor = np.where(sign > 0, host.lower, -host.upper)[self.variables, None]

    def values(self, columns: Array) -> Array:
        """[variables, points], from all the host's columns."""
        shortfall = np.maximum.reduceat(
            (self._sides - self._rows(columns)) / self._pivots, self._starts
        )
        return self._signs * np.maximum(
            self._signs * columns[self.variables] + shortfall, self._floor
        )
