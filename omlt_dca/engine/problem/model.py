"""The user's model as arrays: variables, networks on them, and linear functions of both.

The *columns* are the variables z, followed by every layer's output in each network. The *signals*
are affine in the columns: the linear cost, the residuals r and the rows (see `SignalLayout`).

    minimise  cost + |r|^2 / 2    subject to  row_lower <= rows <= row_upper,  bounds on z

Tree ensembles define some of the variables from others: see `trees.py`.
"""

import copy
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from omlt_dca.engine.problem.trees import Trees
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.matrices import with_entries


@dataclass(frozen=True)
class Placement:
    """A network whose inputs are the variables `inputs`. In a `Problem` they are distinct."""

    network: Network
    inputs: Array
    formulas: bool = False  # it holds the user's nonlinear terms, and was never trained
    copies: int = 1  # it is this many networks of one shape, side by side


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
    trees: Trees | None = None

    def __post_init__(self) -> None:
        # SciPy sorts a matrix in place when it pleases, which would scramble any that share arrays
        # with it, or that count on its order. So it is sorted here, once.
        if not self.signals.matrix.has_canonical_format:
            (matrix := self.signals.matrix.copy()).sum_duplicates()
            object.__setattr__(self, "signals", Affine(matrix, self.signals.offset))

    def with_bounds(self, lower: Array, upper: Array) -> "Model":
        """The model with other bounds and no trees. It keeps what was derived from the rows."""
        model = copy.copy(self)
        vars(model).update(lower=lower, upper=upper, trees=None)
        return model

    @property
    def is_discrete(self) -> bool:
        """Whether it has integers or trees, whose values or cells a local solve must hold."""
        return bool(self.integer.any() or self.trees)

    @property
    def tree_outputs(self) -> Array:
        """A mask of the variables that trees define."""
        return self.mask(self.trees.outputs) if self.trees else self.mask()

    @property
    def features(self) -> Array:
        """A mask of the variables that trees read."""
        return self.mask(self.trees.reads.indices) if self.trees else self.mask()

    @cached_property
    def network_inputs(self) -> Array:
        """A mask of the variables that a network or a formula reads."""
        return self.mask(*(placement.inputs for placement in self.placements))

    def mask(self, *variables: Array) -> Array:
        """True for the variables in any of these lists."""
        mask = np.zeros(self.n_variables, dtype=bool)
        mask[np.concatenate([np.zeros(0, dtype=int), *variables])] = True
        return mask

    def with_tree_outputs(self, z: Array) -> Array:
        """The point or batch with the outputs that the trees give there."""
        z = z.copy()
        if self.trees:
            z[self.trees.outputs] = self.trees.forward(z)
        return z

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
        return first_row(self.signals.matrix)

    @cached_property
    def residuals(self) -> Affine:
        return self.signals.rows(self.layout.residuals)

    @cached_property
    def rows(self) -> Affine:
        return self.signals.rows(self.layout.rows)

    @cached_property
    def magnitudes(self) -> Matrix:
        """The absolute values of the rows' weights."""
        return with_entries(self.rows.matrix, abs(self.rows.matrix.data))

    @cached_property
    def host_rows(self) -> Array:
        """A mask of the rows that involve no network."""
        return self.magnitudes @ (np.arange(self.n_columns) >= self.n_variables) == 0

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
        columns = np.empty(self.n_columns)
        columns[: len(z)] = z
        for network, inputs, places in self._batches:
            columns[places] = np.concatenate(network.trace(z[inputs])[1][1:])
        return columns

    @cached_property
    def _batches(self) -> list[tuple[Network, Array, Array]]:
        """Each distinct network with its inputs and its own columns, one column for each use."""
        uses, start = defaultdict(list), self.n_variables
        for placement in self.placements:
            uses[placement.network].append((placement.inputs, start))
            start += sum(placement.network.sizes[1:])
        batches = []
        for network, own in uses.items():
            inputs, starts = map(np.array, zip(*own, strict=True))
            batches.append((network, inputs.T, np.arange(sum(network.sizes[1:]))[:, None] + starts))
        return batches

    def column_sizes(self, z: Array) -> Array:
        """For each column, the sum of the magnitudes that were added up to make it."""
        sizes = np.empty(self.n_columns)
        sizes[: len(z)] = abs(z)
        for network, inputs, places in self._batches:
            after, zeros = network.trace(z[inputs])[1], np.zeros(inputs.shape[1])
            sizes[places] = np.concatenate(
                [
                    sum((abs(m) @ abs(after[s]) for s, m in k.terms), abs(k.bias)[:, None] + zeros)
                    for k in network.layers
                ]
            )
        return sizes

    def cost(self, signals: Array) -> Array:
        """The cost from the signals of one point or of a batch."""
        return signals[self.layout.cost] + np.square(signals[self.layout.residuals]).sum(axis=0) / 2

    def violations(self, signals: Array) -> Array:
        """By how much each row is missed, from the signals of one point or of a batch."""
        rows = signals[self.layout.rows].T
        return np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0).T


def first_row(matrix: Matrix) -> Array:
    """Of a sparse matrix, as a dense vector."""
    own = slice(matrix.indptr[1])
    return 1.0 * np.bincount(matrix.indices[own], matrix.data[own], matrix.shape[1])
