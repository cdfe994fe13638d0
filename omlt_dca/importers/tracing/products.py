"""The element-wise product of two variable tensors, in as few layers as it needs.

A product layer computes ``a * operand``, where a is any affine function and the operand is a whole
earlier layer. So one factor must be such a layer, or be made into one.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from omlt_dca.importers.tracing.matrices import row_counts
from omlt_dca.network.graph import Array

if TYPE_CHECKING:
    from omlt_dca.importers.tracing.tensor import Tensor


class _WholeLayer(NamedTuple):
    """A tensor as ``scale * source[order]``, in which `order` is a permutation."""

    source: int
    order: Array
    scale: Array


def multiplied(left: "Tensor", right: "Tensor") -> "Tensor":
    """``left * right``, for two tensors of one shape."""
    if _whole_layer(right) is None:
        if _whole_layer(left) is not None or left.n_weights < right.n_weights:
            left, right = right, left
        if _whole_layer(right) is None:
            right.materialize()
    operand = _whole_layer(right)
    assert operand is not None
    factor = (left.reshape(-1) * operand.scale).take(np.argsort(operand.order))
    product = left.builder.add(factor, "product", (operand.source,))
    return product.take(operand.order).reshape(left.shape)


def _whole_layer(x: "Tensor") -> _WholeLayer | None:
    # With a bias b, a (s + b) would be a s + a b, which cancels where s is near -b.
    if len(x.terms) != 1 or x.bias.any():
        return None
    ((source, matrix),) = x.terms.items()
    if source == 0 or not x.builder.layers[source - 1].terms:  # inputs are no layer
        return None
    if not sparse.issparse(matrix) or matrix.shape != (x.size, x.size):
        return None
    if (row_counts(matrix) != 1).any() or len(np.unique(matrix.indices)) < x.size:
        return None
    return _WholeLayer(source, matrix.indices, matrix.data)
