"""Products of matrices that may be dense or sparse, keeping their zeros sparse."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.network.convolution import Convolution
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.matrices import stack_rows


def row_counts(matrix: Matrix) -> Array:
    """Stored entries in each row, or for a convolution an upper bound."""
    if isinstance(matrix, Convolution):
        return row_counts(matrix.left) * matrix.fan_in
    if sparse.issparse(matrix):
        return np.diff(matrix.indptr).astype(np.int64)
    return np.full(matrix.shape[0], matrix.shape[1])


def column_counts(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        return np.bincount(matrix.indices, minlength=matrix.shape[1])
    return np.full(matrix.shape[1], matrix.shape[0])


def product_size(left: Matrix, right: Matrix) -> int:
    """An upper bound on the entries that `product` stores."""
    if isinstance(left, Convolution) or isinstance(right, Convolution):
        return 0  # see `merges`
    rectangle = int(np.count_nonzero(row_counts(left)) * np.count_nonzero(column_counts(right)))
    return min(rectangle, int(column_counts(left) @ row_counts(right)))


def merges(left: Matrix, terms: dict[int, Matrix]) -> bool:
    """Whether every convolution stays one in the products: only picks and scales merge with it."""
    if isinstance(left, Convolution):
        return len(terms) <= 1 and all(_picks(term.T) for term in terms.values())
    return not any(isinstance(term, Convolution) for term in terms.values()) or _picks(left)


def _picks(matrix: Matrix) -> bool:
    """Whether it is sparse, with at most one entry in each row."""
    return bool(sparse.issparse(matrix) and row_counts(matrix.tocsr()).max(initial=0) <= 1)


def product(left: Matrix, right: Matrix) -> Matrix:
    """Dense only if a factor is dense, and no row or column of the result is known to be zero."""
    if isinstance(left, Convolution):
        return replace(left, right=left.right @ right)
    if isinstance(right, Convolution):
        return replace(right, left=left @ right.left)
    if product_size(left, right) == left.shape[0] * right.shape[1]:
        return left @ right
    return sparse.csr_array(left) @ sparse.csr_array(right)


def reached(left: Matrix, terms: dict[int, Matrix]) -> dict[int, Matrix]:
    """The terms that have an entry in a row which `left` reads.

    One step of a long sequence reads few of the sequence's sources.
    """
    if len(terms) < 2 or not sparse.issparse(left):
        return terms
    rows = np.flatnonzero(column_counts(left))
    return {
        source: term
        for source, term in terms.items()
        if not sparse.issparse(term) or (term.indptr[rows + 1] > term.indptr[rows]).any()
    }


def at_rows(blocks: dict[int, Matrix], height: int) -> Matrix:
    """A matrix with each block starting at its key's row, in rising order, and zeros elsewhere."""
    stack = stack_rows(list(blocks.values()))
    if stack.shape[0] == height:
        return stack
    stack, ends = sparse.csr_array(stack), np.zeros(height + 1, np.int32)
    rows = np.concatenate([start + np.arange(block.shape[0]) for start, block in blocks.items()])
    ends[rows + 1] = row_counts(stack)
    entries = stack.data, stack.indices, np.cumsum(ends, dtype=np.int32)
    return sparse.csr_array(entries, shape=(height, stack.shape[1]))


def with_shared_weights(network: Network) -> Network:
    """The network with one copy of each matrix that recurs, as it does in a loop's every step."""
    known: dict[Any, Matrix] = {}

    def shared(matrix: Matrix) -> Matrix:
        if isinstance(matrix, Convolution):
            return matrix
        arrays = _arrays(matrix)
        key = matrix.shape, *(array.ravel()[:: array.size // 16 + 1].tobytes() for array in arrays)
        twin = known.setdefault(key, matrix)
        return twin if twin is matrix or all(map(np.array_equal, arrays, _arrays(twin))) else matrix

    layers = (
        replace(layer, terms=tuple((source, shared(matrix)) for source, matrix in layer.terms))
        for layer in network.layers
    )
    return replace(network, layers=tuple(layers))


def weights(matrix: Matrix) -> list[Array]:
    """The numbers that are stored for it."""
    if isinstance(matrix, Convolution):
        return [matrix.left.data, matrix.filters.kernel, matrix.right.data]
    return [matrix.data if sparse.issparse(matrix) else matrix]


def _arrays(matrix: Matrix) -> list[Array]:
    return [matrix.data, matrix.indices, matrix.indptr] if sparse.issparse(matrix) else [matrix]


def from_index(index: Array, weights: Array, n_columns: int) -> Matrix:
    """Row r has ``weights[r, k]`` in column ``index[r, k]``. An index of -1 adds nothing."""
    kept = (index >= 0) & (weights != 0)
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
    entries = weights[kept].astype(float), index[kept].astype(np.int32), starts
    matrix = sparse.csr_array(entries, shape=(len(index), n_columns))
    matrix.sum_duplicates()
    return matrix
