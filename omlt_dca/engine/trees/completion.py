"""Split the variables into those that a search moves, and those that follow from them.

Tree outputs, indicators and networks follow. So does a variable that an equation sets to such
things, like  y == output  or a feature that a network computes. Last come epigraph variables, which
the cost pushes against inequalities, like  t >= output  or  d >= |x - x0|.
"""

import numpy as np

from omlt_dca.engine.trees.model import TreeModel
from omlt_dca.engine.trees.tight import TightVariables
from omlt_dca.network.graph import Array

MOST_PASSES = 6  # through trees and networks that feed each other


class Completion:
    """`free` masks the variables that may move, and `linear` the rows that read no others."""

    def __init__(self, model: TreeModel) -> None:
        self.model, host = model, model.host
        n = host.n_variables
        self._tested = np.isin(np.arange(n), list(model.ensemble.cuts))
        self._follows = np.arange(host.n_columns) >= n
        for group in (model.outputs, *(category.indicators for category in model.categories)):
            self._follows[group] = True
        stages, unused = [], host.row_lower == host.row_upper
        while len((stage := self._next_definitions(unused))[0]):
            self._follows[stage[0]], unused[stage[1]] = True, False
            stages.append(stage)
        self._stages = [(v, host.rows.rows(r), host.row_lower[r], p) for v, r, p in stages]
        self._tight = TightVariables(host, ~self._follows[:n] & ~self._tested)
        follows = self._follows[:n]
        follows[self._tight.variables] = True
        self.defined = np.concatenate(
            [model.outputs, self._tight.variables, *(s[0] for s in stages)]
        )
        self.free = (host.lower < host.upper) & ~follows & (self._tested | ~model.idle)
        self.linear = abs(host.rows.matrix) @ self._follows == 0
        self.features_follow = bool((self._tested & follows).any())
        inputs = np.concatenate([self.defined[:0], *(p.inputs for p in host.placements)])
        self._feeds_back = self.features_follow or any(np.isin(v, inputs).any() for v, *_ in stages)

    def signals(self, z: Array, outputs_known: bool = False) -> Array:
        """Fill in what follows, in place for each column of z, and return the host's signals."""
        model, host = self.model, self.model.host
        for category in model.categories:
            z[category.indicators] = np.isclose(category.values[:, None], z[category.variable])
        for _ in range(MOST_PASSES):
            before = z[self.defined]
            if self.features_follow or not outputs_known:
                z[model.outputs] = model.ensemble.forward(z)
            columns = host.columns(z)
            for variables, rows, sides, pivots in self._stages:
                columns[variables] += (sides[:, None] - rows(columns)) / pivots[:, None]
                z[variables] = columns[variables]
            if not self._feeds_back or np.allclose(before, z[self.defined], 1e-12, 0):
                break
        if len(variables := self._tight.variables):
            z[variables] = columns[variables] = self._tight.values(columns)
        return host.signals(columns)

    def _next_definitions(self, unused: Array) -> tuple[Array, Array, Array]:
        """Equations that read what follows, each with its one unknown, or its one untested one."""
        host = self.model.host
        entries, count = host.rows.matrix.tocoo(), len(unused)
        ready = unused & (np.bincount(entries.row, self._follows[entries.col], count) > 0)
        kept = ready[entries.row] & ~self._follows[entries.col]
        row, column, weight = entries.row[kept], entries.col[kept], entries.data[kept]
        unknown = host.lower[column] < host.upper[column]
        untested = unknown & ~self._tested[column]
        alone, apart = (m & (np.bincount(row, m, count)[row] == 1) for m in (unknown, untested))
        chosen = np.flatnonzero((alone | apart) & ~host.integer[column])
        chosen = chosen[np.unique(column[chosen], return_index=True)[1]]
        return column[chosen], row[chosen], weight[chosen]
