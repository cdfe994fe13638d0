"""Run a whole model forward from its free variables, and its gradient backward, in batches."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.ordering import Order
from omlt_dca.network.activation import Activation
from omlt_dca.network.graph import Array, Matrix
from omlt_dca.network.matrices import SMALL_MATRIX

Slopes = tuple[Array, ...]  # of one activation, by each of its arguments


@dataclass(frozen=True)
class _Term:
    columns: Array | slice
    matrix: Matrix
    transpose: Matrix


@dataclass(frozen=True)
class _Stage:
    target: Array | slice
    terms: list[_Term]
    bias: Array
    function: Activation | None = None  # None for a linear stage
    operands: tuple[slice, ...] = ()
    limits: tuple[Array, Array] | None = None


class Simulation:
    """Defined variables are held within `lower` and `upper`, lest an unstable chain overflow."""

    def __init__(
        self, model: Model, order: Order, lower: Array, upper: Array, dtype: DTypeLike = float
    ) -> None:
        self.n_columns, self.dtype = model.n_columns, dtype
        self.free = np.array(order.free, dtype=int)
        self.stages: list[_Stage] = []
        for step in order.steps:
            if isinstance(step, int):
                self._add_network(model, step)
            else:
                self._add_definitions(model, step, lower, upper)

    def forward(self, free: Array) -> Array:
        """All the model's columns, for a batch of values of the free variables."""
        return self.run(free, None)[0]

    def run(self, free: Array, sharpness: Array | None) -> tuple[Array, list[Slopes]]:
        """The columns, and the activations' slopes if each start's `sharpness` is given.

        `free` is (free variables, starts), and the columns are (model's columns, starts).
        """
        state, slopes = np.empty((self.n_columns, free.shape[1]), self.dtype), []
        state[self.free] = free
        for stage in self.stages:
            value = stage.bias if stage.terms else np.repeat(stage.bias, free.shape[1], axis=1)
            for term in stage.terms:
                product = term.matrix @ state[term.columns]
                product += value
                value = product
            if stage.function:
                operands = [state[operand] for operand in stage.operands]
                state[stage.target] = h = stage.function.evaluate(value, *operands)
                if sharpness is not None:
                    slopes.append(stage.function.smoothed_slopes(sharpness, h, value, *operands))
            elif stage.limits:
                state[stage.target] = value.clip(*stage.limits)
            else:
                state[stage.target] = value
        return state, slopes

    def backward(self, slopes: list[Slopes], seed: Array) -> Array:
        """The gradient of ``seed' columns`` in the free variables. It uses up its arguments."""
        for stage in reversed(self.stages):
            delta = seed[stage.target]
            if stage.function:
                own, *others = slopes.pop()
                for operand, slope in zip(stage.operands, others, strict=True):
                    seed[operand] += delta * slope
                delta *= own
            for term in stage.terms:
                seed[term.columns] += term.transpose @ delta
        return seed[self.free]

    def _term(self, columns: Array | slice, matrix: Matrix) -> _Term:
        if sparse.issparse(matrix) and matrix.shape[0] * matrix.shape[1] <= SMALL_MATRIX:
            matrix = matrix.toarray()
        matrix = matrix.astype(self.dtype, copy=False)
        transpose = matrix.T.tocsr() if sparse.issparse(matrix) else matrix.T
        return _Term(_as_slice(columns), matrix, transpose)

    def _add_network(self, model: Model, number: int) -> None:
        placement, layers = model.placements[number], model.layer_columns[number]
        sources: list[Array | slice] = [placement.inputs, *layers]
        for layer, target in zip(placement.network.layers, layers, strict=True):
            terms = [self._term(sources[source], matrix) for source, matrix in layer.terms]
            bias = layer.bias.astype(self.dtype)[:, None]
            function = None if layer.activation == "linear" else layer.function
            operands = tuple(layers[source - 1] for source in layer.operands)
            self.stages.append(_Stage(target, terms, bias, function, operands))

    def _add_definitions(
        self, model: Model, step: list[tuple[int, int]], lower: Array, upper: Array
    ) -> None:
        rows, variables = (np.array(part) for part in zip(*step, strict=True))
        matrix, read, pivots = _solved_for(model.rows.matrix, rows, variables)
        bias, low, high = (
            part.astype(self.dtype)[:, None]
            for part in (
                (model.row_lower[rows] - model.rows.offset[rows]) / pivots,
                lower[variables],
                upper[variables],
            )
        )
        terms = [self._term(read, matrix)]
        self.stages.append(_Stage(_as_slice(variables), terms, bias, limits=(low, high)))


def _solved_for(matrix: Matrix, rows: Array, variables: Array) -> tuple[Matrix, Array, Array]:
    """Each row divided by minus its variable's entry, over the other columns that the rows read."""
    spans = [np.arange(matrix.indptr[row], matrix.indptr[row + 1]) for row in rows]
    entries = np.concatenate(spans)  # SciPy's own slicing is too slow for hundreds of time steps
    row = np.repeat(np.arange(len(rows)), [len(span) for span in spans])
    own = matrix.indices[entries] == variables[row]
    pivots, others, row = matrix.data[entries[own]], entries[~own], row[~own]
    read, column = np.unique(matrix.indices[others], return_inverse=True)
    weights, shape = -matrix.data[others] / pivots[row], (len(rows), len(read))
    if len(rows) * len(read) > SMALL_MATRIX:
        return sparse.csr_array((weights, (row, column)), shape), read, pivots
    dense = np.zeros(shape)
    dense[row, column] = weights
    return dense, read, pivots


def _as_slice(columns: Array | slice) -> Array | slice:
    """A slice gives a view, where an array of indices copies."""
    if isinstance(columns, slice) or not len(columns) or (np.diff(columns) != 1).any():
        return columns
    return slice(int(columns[0]), int(columns[-1]) + 1)
