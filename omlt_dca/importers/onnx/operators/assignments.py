"""Operators that overwrite, or add to, elements at constant indices.

PyTorch writes an assignment to a slice this way, and a sum over a graph's edges.
"""

import numpy as np
from scipy import sparse

from omlt_dca.importers.onnx.operators.rule import Node, Rules, constant
from omlt_dca.importers.onnx.operators.selections import element_index
from omlt_dca.importers.tracing.layout import assembled
from omlt_dca.importers.tracing.tensor import Tensor, Value, builder_of
from omlt_dca.network.graph import Array

rules = Rules("affine")


@rules("ScatterND")
def scatter_nd(node: Node, x: Value, indices: Value, updates: Value) -> Value:
    return _scattered(node, x, tuple(np.moveaxis(constant(indices), -1, 0)), updates)


@rules("ScatterElements")
@rules("Scatter")
def scatter_elements(node: Node, x: Value, indices: Value, updates: Value) -> Value:
    return _scattered(node, x, element_index(node, indices), updates)


@rules("Trilu")
def triangle(node: Node, x: Tensor, k: Value = None) -> Tensor:
    rows, columns = np.indices(x.shape[-2:], sparse=True)
    above, diagonal = columns - rows, 0 if k is None else constant(k).item()
    return x * (above >= diagonal if node.get("upper", 1) else above <= diagonal)


def _scattered(node: Node, x: Value, index: tuple[Array, ...], updates: Value) -> Value:
    def assign(arrays: list[Array]) -> Array:
        result = arrays[0].copy()
        result[index] = arrays[1]
        return result

    reduction = node.get("reduction", "none")
    if reduction == "none":
        return assembled([x, updates], assign)
    if reduction != "add":
        raise ValueError(f"the reduction '{reduction}' is not supported. Export a sum, or none")
    x, updates = map(builder_of([x, updates]).lift, (x, updates))
    entries = x.positions()[index].ravel(), np.arange(updates.size)
    sums = sparse.csr_array((np.ones(updates.size), entries), (x.size, updates.size))
    return x + updates.mapped(sums).reshape(x.shape)
