"""Products of matrices that may be dense or sparse, keeping their zeros sparse."""

import numpy as np
from scipy import sparse

from omlt_dca.network.graph import Array, Matrix


def row_counts(matrix: Matrix) -> Array:
    """Stored entries in each row."""
    if sparse.issparse(matrix):
        return np.diff(matrix.indptr).astype(np.int64)
    return np.full(matrix.shape[0], matrix.shape[1])


def column_counts(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        return np.bincount(matrix.indices, minlength=matrix.shape[1])
    return np.full(matrix.shape[1], matrix.shape[0])


def product_size(left: Matrix, right: Matrix) -> int:
    """An upper bound on the entries that `product` stores."""
    rectangle = int(np.count_nonzero(row_counts(left)) * np.count_nonzero(column_counts(right)))
    return min(rectangle, int(column_counts(left) @ row_counts(right)))


def product(left: Matrix, right: Matrix) -> Matrix:
    """Dense only if a factor is dense, and no row or column of the result is known to be zero."""
    if product_size(left, right) == left.shape[0] * right.shape[1]:
        return left @ right
    return sparse.csr_array(left) @ sparse.csr_array(right)


def from_index(index: Array, weights: Array, n_columns: int) -> Matrix:
    """Row r has ``weights[r, k]`` in column ``index[r, k]``. An index of -1 adds nothing."""
    kept = (index >= 0) & (weights != 0)
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
    entries = weights[kept].astype(float), index[kept].astype(np.int32), starts
    matrix = sparse.csr_array(entries, shape=(len(index), n_columns))
    matrix.sum_duplicates()
    return matrix
