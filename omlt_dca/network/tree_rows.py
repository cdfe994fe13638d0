"""An ensemble as mixed-integer rows (Misic, "Optimization of tree ensembles", 2020).

A binary b for each distinct cut says that its feature is at most the cut. A unit of flow runs down
each tree, and may take an edge only if the binary of that node's test agrees:

    left + right = inflow,   left <= b,   right <= 1 - b,   b_k <= b_(k+1) on each feature,
    outputs = sum of inflow * value over the leaves,   x within the cell that the binaries choose.

On a tree this is Misic's formulation, with an edge's flow standing for the sum of the leaves below
it. That takes fewer non-zeros, and holds where nodes share children too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.network.graph import Array
from omlt_dca.network.trees import Ensemble


@dataclass(frozen=True, eq=False)
class TreeRows:
    """Its own columns are the binaries, feature by feature, and then two flows for each split."""

    ensemble: Ensemble

    @cached_property
    def binaries(self) -> dict[int, slice]:
        """The columns of each tested feature's binaries."""
        ends = np.cumsum([0, *map(len, self.ensemble.cuts.values())]).tolist()
        return dict(zip(self.ensemble.cuts, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def n_binaries(self) -> int:
        return sum(map(len, self.ensemble.cuts.values()))

    @property
    def n_columns(self) -> int:
        return self.n_binaries + 2 * len(self.ensemble.splits)

    @property
    def n_rows(self) -> int:
        """Those of `logic`."""
        return 3 * len(self.ensemble.splits) + self.n_binaries - len(self.binaries)

    @cached_property
    def logic(self) -> tuple[sparse.csr_array, Array, Array]:
        """The rows among the own columns alone, as (matrix, lower, upper)."""
        splits = self.ensemble.splits
        count, unit = len(splits), sparse.eye_array(self.n_columns, format="csr")
        left, right = unit[self.n_binaries :: 2], unit[self.n_binaries + 1 :: 2]
        tests, (inflow, supply) = unit[self._tests], self._inflow
        earlier = np.setdiff1d(
            np.arange(self.n_binaries), [span.stop - 1 for span in self.binaries.values()]
        )
        rows = [left + right - inflow[splits], left - tests, right + tests]
        matrix = sparse.vstack([*rows, unit[earlier] - unit[earlier + 1]], "csr")
        upper = np.r_[supply[splits], np.zeros(count), np.ones(count), np.zeros(len(earlier))]
        return matrix, np.r_[supply[splits], np.full(len(upper) - count, -np.inf)], upper

    @cached_property
    def outputs(self) -> tuple[sparse.csr_array, Array]:
        """The outputs are ``matrix @ own columns + constant``."""
        inflow, supply = self._inflow
        return sparse.csr_array(self.ensemble.values.T @ inflow), self.ensemble.values.T @ supply

    def values(self, features: Array) -> Array:
        """The own columns at a point."""
        ensemble = self.ensemble
        below = np.concatenate([[], *(features[f] <= cuts for f, cuts in ensemble.cuts.items())])
        goes_left, reached = below[self._tests], ensemble.reached(features)[ensemble.splits]
        return np.r_[below, (np.c_[goes_left, 1 - goes_left] * reached[:, None]).ravel()]

    @cached_property
    def _tests(self) -> Array:
        """The column of each split's binary."""
        splits = self.ensemble.splits
        pairs = self.ensemble.feature[splits] + 1j * self.ensemble.cut[splits]  # sort as pairs do
        return np.unique(pairs, return_inverse=True)[1]

    @cached_property
    def _inflow(self) -> tuple[sparse.csr_array, Array]:
        """What enters each node is ``matrix @ own columns + supply``."""
        ensemble, edges = self.ensemble, np.arange(self.n_binaries, self.n_columns)
        ends, count = ensemble.children[ensemble.splits].ravel(), len(ensemble.feature)
        matrix = sparse.csr_array((np.ones(len(edges)), (ends, edges)), (count, self.n_columns))
        return matrix, np.bincount(ensemble.roots, minlength=count).astype(float)


def cell_end(ends: Array) -> tuple[Array, float]:
    """One end of the chosen cell as ``weights @ binaries + constant``, from that of each cell."""
    return ends[:-1] - ends[1:], ends[-1]
