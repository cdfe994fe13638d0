"""The user's model as arrays: variables, networks on them, and linear functions of both.

The *columns* are the variables z, followed by every layer's output in each network. The *signals*
are affine in the columns: the linear cost, the residuals r and the rows (see `SignalLayout`).

    minimise  cost + |r|^2 / 2    subject to  row_lower <= rows <= row_upper,  bounds on z
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Network


@dataclass(frozen=True)
class Placement:
    """A network whose inputs are the distinct variables `inputs`."""

    network: Network
    inputs: Array
    formulas: bool = False  # it holds the user's nonlinear terms, and was never trained


@dataclass(frozen=True)
class SignalLayout:
    """Where each part lies in a vector of signals, or in the first axis of a batch of them."""

    n_residuals: int
    cost = 0  # its linear part

    @property
    def residuals(self) -> slice:
        return slice(1, self.rows.start)

    @property
    def objective(self) -> slice:
        """The linear cost and the residuals together."""
        return slice(0, self.rows.start)

    @property
    def rows(self) -> slice:
        return slice(1 + self.n_residuals, None)

    def lagrangian_seed(self, signals: Array, multipliers: Array) -> Array:
        """The gradient of ``cost - multipliers' rows`` by the signals, at one point."""
        return np.concatenate([[1.0], signals[self.residuals], -multipliers])


@dataclass(frozen=True)
class Model:
    lower: Array
    upper: Array
    integer: Array
    placements: tuple[Placement, ...]
    signals: Affine  # its matrix is a csr_array
    n_residuals: int
    row_lower: Array
    row_upper: Array

    @property
    def n_variables(self) -> int:
        return len(self.lower)

    @property
    def n_columns(self) -> int:
        return int(self.signals.matrix.shape[1])

    @cached_property
    def layout(self) -> SignalLayout:
        return SignalLayout(self.n_residuals)

    @cached_property
    def linear_cost(self) -> Array:
        """The cost's weight on each column."""
        return self.signals.matrix[[self.layout.cost]].toarray()[0]

    @cached_property
    def residuals(self) -> Affine:
        return self.signals.rows(self.layout.residuals)

    @cached_property
    def rows(self) -> Affine:
        return self.signals.rows(self.layout.rows)

    @cached_property
    def host_rows(self) -> Array:
        """A mask of the rows that involve no network."""
        return np.diff(self.rows.matrix[:, self.n_variables :].indptr) == 0

    @cached_property
    def layer_columns(self) -> list[list[slice]]:
        """For each placement, the columns of each of its layers."""
        places, start = [], self.n_variables
        for placement in self.placements:
            ends = start + np.cumsum([0, *placement.network.sizes[1:]])
            places.append([slice(int(a), int(b)) for a, b in pairwise(ends)])
            start = int(ends[-1])
        return places

    def columns(self, z: Array) -> Array:
        """All columns, by the true forward pass."""
        layers = [h for p in self.placements for h in p.network.trace(z[p.inputs])[1][1:]]
        return np.concatenate([z, *layers])

    def column_sizes(self, z: Array) -> Array:
        """For each column, the sum of the magnitudes that were added up to make it."""
        sizes = [abs(z)]
        for placement in self.placements:
            after = placement.network.trace(z[placement.inputs])[1]
            for layer in placement.network.layers:
                sizes.append(abs(layer.bias) + sum(abs(m) @ abs(after[s]) for s, m in layer.terms))
        return np.concatenate(sizes)

    def cost(self, signals: Array) -> Array:
        """The cost from the signals of one point or of a batch."""
        return signals[self.layout.cost] + np.square(signals[self.layout.residuals]).sum(axis=0) / 2

    def violations(self, signals: Array) -> Array:
        """By how much each row is missed, from the signals of one point or of a batch."""
        rows = signals[self.layout.rows].T
        return np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0).T
