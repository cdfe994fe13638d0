"""The stages of a simulation. Each fills in some rows of x, which has a column for each point."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.problem.host import Host, LinkedNetwork
from omlt_dca.engine.problem.settings import HORIZON
from omlt_dca.engine.problem.structure import Push
from omlt_dca.engine.problem.switches import CONSTANT, Form, Switch
from omlt_dca.engine.problem.trees import Trees
from omlt_dca.network.batched import BatchedNetwork
from omlt_dca.network.bounds import product_bounds
from omlt_dca.network.graph import Array, Box, Matrix, Network
from omlt_dca.network.matrices import SMALL_MATRIX, scale_rows

# The width of a smoothed maximum, against that of a smoothed ReLU.
SOFT_MAXIMUM = 0.05


@dataclass(frozen=True)
class Smoothing:
    """Each array has one entry for each point. With `sharpness`, the stages keep their slopes."""

    sharpness: Array | None = None  # the inverse width of a kink's slope
    softness: Array | None = None  # the width over which a maximum of many is itself rounded
    reflects: bool = False  # a value beyond one of two limits bounces back, and does not stay on it


class LinearMap:
    """``matrix @ x + offset`` for a batch, stored in the quickest form."""

    def __init__(self, matrix: Matrix, offset: Array, dtype: DTypeLike) -> None:
        self.source = matrix
        self.direct: slice | None = None  # where x holds the values of what was taken out
        self.offset = offset.clip(-1e30, 1e30).astype(dtype)[:, None]
        self._store(matrix)

    def __call__(self, x: Array) -> Array:
        values = self.matrix @ x[self.read]
        values += self.offset
        if self.direct is not None:
            values += x[self.direct]
        return values

    def take_out(self, columns: Array, first: int) -> Matrix:
        """Return the part that reads these columns. x must then hold its values from `first` on."""
        part, self.direct = self.source[:, columns], slice(first, first + self.source.shape[0])
        self.source = self.source - part @ picks(columns, self.source.shape[1])
        self._store(self.source)
        return part

    def _store(self, matrix: Matrix) -> None:
        read, columns = np.unique(matrix.indices, return_inverse=True)
        rows, dtype = matrix.shape[0], self.offset.dtype
        if rows * len(read) <= max(SMALL_MATRIX, 10 * matrix.nnz):
            self.matrix = np.zeros((rows, len(read)), dtype)
            self.matrix[np.repeat(np.arange(rows), np.diff(matrix.indptr)), columns] = matrix.data
            self.read, products = as_slice(read), 5e-11 * self.matrix.size
        else:
            self.read, self.matrix = slice(matrix.shape[1]), matrix.astype(dtype)
            products = 8e-10 * matrix.nnz
        self.transpose, self.work = self.matrix.T, np.array([1e-5, products + 2e-9 * rows])

    def pull(self, delta: Array, seed: Array) -> None:
        """Add the gradient of ``delta' values`` to `seed`."""
        seed[self.read] += self.transpose @ delta


class Stage:
    maps: tuple[LinearMap, ...] = ()
    inputs: Any = slice(0)  # what it reads of x, other than through its maps

    @property
    def work(self) -> Array:
        """The seconds of a forward pass: for the call, and for each point."""
        return 1.5 * np.sum([each.work for each in self.maps], axis=0)

    def forward(self, x: Array, smoothing: Smoothing) -> Any:
        """Fill in the stage's own rows of x. Returns what `backward` needs."""
        raise NotImplementedError

    def backward(self, slopes: Any, seed: Array) -> None:
        """Move the gradient in `seed` from the stage's own rows to those that it reads."""


class NetworkStage(Stage):
    """With `open_ended`, a wide first layer is one of the stage's maps, and has no gradient."""

    def __init__(
        self, linked: LinkedNetwork, width: int, dtype: DTypeLike, open_ended: bool
    ) -> None:
        network, self.inputs, self.links = linked.network, as_slice(linked.inputs), linked.links
        first, *rest = network.layers
        matrix, skips = dict(first.terms).get(0), any(0 in dict(layer.terms) for layer in rest)
        wide = isinstance(matrix, np.ndarray) and 2 * len(matrix.T) > len(matrix) > 30
        if open_ended and wide and not skips:
            on_x = sparse.csr_array(matrix) @ picks(linked.inputs, width)
            self.maps = (LinearMap(on_x, first.bias, dtype),)
            network, self.inputs = Network(first.size, (replace(first, terms=()), *rest)), slice(0)
        self.network = BatchedNetwork(network, linked.placement.copies, dtype)

    @property
    def work(self) -> Array:
        return self.network.work + sum(each.work for each in self.maps)

    def forward(self, x: Array, smoothing: Smoothing) -> Any:
        if self.maps:
            x[self.links] = self.network.run(self.maps[0](x), summed=True)[0]
            return None
        x[self.links], slopes = self.network.run(x[self.inputs], smoothing.sharpness)
        return slopes

    def backward(self, slopes: Any, seed: Array) -> None:
        seed[self.inputs] += self.network.backward(slopes, seed[self.links])


class TreeStage(Stage):
    def __init__(self, trees: Trees) -> None:
        self.trees, self.inputs = trees, trees.reads.indices

    @property
    def work(self) -> Array:
        return np.array([6e-5, self.trees.work])

    def forward(self, x: Array, smoothing: Smoothing) -> None:
        x[self.trees.outputs] = self.trees.forward(x)


class EqualityStage(Stage):
    """The variables are held within `limits`, lest an unstable chain overflow."""

    def __init__(self, host: Host, items: list, limits: Box, dtype: DTypeLike) -> None:
        rows, variables = np.array(sorted(items, key=lambda item: item[1])).T
        self.map = LinearMap(*_solved_for(host, rows, variables, host.model.row_lower[rows]), dtype)
        self.low, self.high = (side[variables, None].astype(dtype) for side in limits)
        self.variables, self.maps = as_slice(variables), (self.map,)

    def forward(self, x: Array, smoothing: Smoothing) -> None:
        values = self.map(x)
        if smoothing.reflects:
            width = self.high - self.low
            bounced = self.high - abs((values - self.low) % (2 * width) - width)
            beyond = (values < self.low) | (values > self.high)
            values = np.where(beyond & (width > 0) & (width < HORIZON), bounced, values)
        np.maximum(values, self.low, out=values)
        x[self.variables] = np.minimum(values, self.high, out=values)

    def backward(self, slopes: Any, seed: Array) -> None:
        self.map.pull(seed[self.variables], seed)


class PushStage(Stage):
    """Each variable, times its sign, is the largest of its bound and as many *pieces* as rows."""

    def __init__(self, host: Host, pushes: list[Push], dtype: DTypeLike) -> None:
        model, self.count = host.model, len(pushes[0].rows)
        self.variables = np.array([push.variable for push in pushes])
        sign = np.array([push.sign for push in pushes])
        rows = np.transpose([push.rows for push in pushes]).ravel()
        variables, signs = np.tile(self.variables, self.count), np.tile(sign, self.count)
        rising = signs * np.ravel(host.rows.matrix[rows, variables]) > 0
        sides = np.where(rising, model.row_lower[rows], model.row_upper[rows])
        matrix, offset = _solved_for(host, rows, variables, sides)
        if any(push.partner is not None for push in pushes):  # each partner stays at its bound
            partners = np.array([-1 if p.partner is None else p.partner for p in pushes])
            own = matrix.indices == np.repeat(partners, np.diff(matrix.indptr))
            offset[partners >= 0] += matrix.data[own] * model.lower[partners[partners >= 0]]
            matrix.data[own] = 0
            matrix.eliminate_zeros()
        self.map = LinearMap(scale_rows(matrix, signs), signs * offset, dtype)
        floor = np.where(sign > 0, model.lower[self.variables], -model.upper[self.variables])
        self.floor, self.sign = (v.clip(-1e30).astype(dtype)[:, None] for v in (floor, sign))
        self.whole, self.maps = np.flatnonzero(model.integer[self.variables]), (self.map,)

    def forward(self, x: Array, smoothing: Smoothing) -> Array | None:
        pieces, weights = self.map(x).reshape(self.count, len(self.sign), -1), None
        top = pieces.max(axis=0)
        if smoothing.softness is not None and self.count > 2:
            behind = np.maximum((pieces - top) / (smoothing.softness + 1e-30), -30)
            top += smoothing.softness * np.log(np.exp(behind).sum(axis=0))
        top = np.maximum(top, self.floor)
        if smoothing.sharpness is not None:
            rate = smoothing.sharpness / SOFT_MAXIMUM
            weights, own = (
                np.exp(np.maximum((v - top).clip(-1e6) * rate, -12)) for v in (pieces, self.floor)
            )
            weights *= self.sign / (weights.sum(axis=0) + own)
        if len(self.whole):
            top[self.whole] = np.ceil(top[self.whole] - tolerances.INTEGER)
        x[self.variables] = self.sign * top
        return weights

    def backward(self, slopes: Any, seed: Array) -> None:
        self.map.pull((slopes * seed[self.variables]).reshape(-1, seed.shape[1]), seed)


class SwitchStage(Stage):
    """Each switch takes the first case in which its rows and its targets' bounds hold."""

    def __init__(self, host: Host, switches: list[Switch], box: Box, dtype: DTypeLike) -> None:
        model, count = host.model, len(switches)
        self.variables = np.concatenate([switch.variables for switch in switches])
        self.owner = np.repeat(np.arange(count), [len(switch.variables) for switch in switches])
        rows = np.concatenate([switch.rows for switch in switches])
        tests = sparse.vstack([host.rows.matrix[rows], picks(self.variables, host.width)], "csr")
        low = np.r_[(model.row_lower - host.rows.offset)[rows], model.lower[self.variables]]
        high = np.r_[(model.row_upper - host.rows.offset)[rows], model.upper[self.variables]]
        tester = np.r_[np.repeat(np.arange(count), [len(s.rows) for s in switches]), self.owner]
        noise = 1e-6 if dtype is np.float32 else tolerances.SOLVER
        tests, limits = sparse.vstack([tests, -tests], "csr"), np.r_[high, -low] + noise
        own = tests[:, self.variables]
        others = tests - own @ picks(self.variables, host.width)
        self.values, self.tests = [], []
        for case in zip(*(switch.cases for switch in switches), strict=True):
            matrix, offset = _from_forms([form for forms in case for form in forms], host.width)
            self.values.append(LinearMap(matrix, offset, dtype))
            misses, level = others + own @ matrix, own @ offset - limits
            misses.data[abs(misses.data) < tolerances.SOLVER] = 0
            misses.eliminate_zeros()
            live = np.flatnonzero(product_bounds(misses, *box)[1] > -level)
            gather = picks(np.tile(tester, 2)[live], count).T.tocsr().astype(bool)
            self.tests.append((LinearMap(misses[live], level[live], dtype), gather))
        self.tests.pop()  # the last case is taken if no other fits
        self.maps = *self.values, *(misses for misses, _ in self.tests)

    def forward(self, x: Array, smoothing: Smoothing) -> None:
        values = self.values[-1](x)
        for case, (misses, gather) in reversed(list(zip(self.values, self.tests, strict=False))):
            values = np.where((gather @ (misses(x) > 0))[self.owner], values, case(x))
        x[self.variables] = values


def as_slice(columns: Array) -> Any:
    """The indices as a slice, which gives a view in place of a copy, if they are consecutive."""
    if not len(columns) or (np.diff(columns) != 1).any():
        return columns
    return slice(int(columns[0]), int(columns[-1]) + 1)


def _solved_for(host: Host, rows: Array, variables: Array, sides: Array) -> tuple[Matrix, Array]:
    """Each variable as an affine function of the rest of its row, when that row is at its side."""
    matrix = host.rows.matrix  # SciPy's own slicing is too slow for hundreds of time steps
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    row = np.repeat(np.arange(len(rows)), lengths)
    entries = np.arange(len(row)) + (matrix.indptr[rows + 1] - np.cumsum(lengths))[row]
    own = matrix.indices[entries] == variables[row]
    pivots, rest = matrix.data[entries[own]], entries[~own]
    parts = -matrix.data[rest] / pivots[row[~own]], matrix.indices[rest]
    solved = sparse.csr_array((*parts, np.r_[0, np.cumsum(lengths - 1)]), (len(rows), host.width))
    return solved, (sides - host.rows.offset[rows]) / pivots


def _from_forms(forms: list[Form], width: int) -> tuple[Matrix, Array]:
    """The forms as the rows of a matrix, and their constants."""
    terms = [[term for term in form.items() if term[0] != CONSTANT] for form in forms]
    columns, weights = np.reshape([term for own in terms for term in own], (-1, 2)).T
    parts = weights, columns.astype(int), np.cumsum([0, *map(len, terms)])
    constants = np.array([form[CONSTANT] for form in forms], float)
    return sparse.csr_array(parts, (len(forms), width)), constants
