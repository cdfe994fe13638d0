"""Operators that overwrite, or add to, elements at constant indices.

PyTorch writes an assignment to a slice this way, and a sum over a graph's edges.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from omlt_dca.importers.onnx.operators.rule import OnnxNode, RuleSet, constant, integers
from omlt_dca.importers.onnx.operators.selections import element_index
from omlt_dca.importers.tracing.layout import assembled
from omlt_dca.importers.tracing.limits import check_elements
from omlt_dca.importers.tracing.tensor import Tensor, Value, builder_of
from omlt_dca.network.graph import Array

rules = RuleSet("affine")


@rules("ScatterND")
def scatter_nd(node: OnnxNode, x: Value, indices: Value, updates: Value) -> Value:
    return _scattered(node, x, tuple(np.moveaxis(constant(indices), -1, 0)), updates)


@rules("ScatterElements")
@rules("Scatter")
def scatter_elements(node: OnnxNode, x: Value, indices: Value, updates: Value) -> Value:
    return _scattered(node, x, element_index(node, indices), updates)


@rules("Col2Im")
def columns_to_image(node: OnnxNode, x: Tensor, image: Value, block: Value) -> Tensor:
    """Add up the blocks (batch, channels * block, places) where they lie in the image."""
    lengths, window = integers(image), integers(block)
    rank, channels = len(lengths), x.shape[1] // math.prod(window)
    shape = (x.shape[0], channels, *lengths)
    check_elements(shape)
    pads = np.reshape(node.get("pads", [0] * 2 * rank), (2, rank)).T
    check_elements([*shape[:2], *(pads.sum(axis=1) + lengths)])
    canvas = np.pad(
        np.arange(math.prod(shape)).reshape(shape), [(0, 0), (0, 0), *pads], constant_values=-1
    )
    dilations, strides = (node.get(name, [1] * rank) for name in ("dilations", "strides"))
    spans = [(n - 1) * dilation + 1 for n, dilation in zip(window, dilations, strict=True)]
    views = sliding_window_view(canvas, spans, tuple(range(2, 2 + rank)))
    views = views[tuple(slice(None, None, step) for step in (1, 1, *strides, *dilations))]
    targets = np.moveaxis(views, range(-rank, 0), range(2, 2 + rank)).reshape(x.size)
    inside = np.flatnonzero(targets >= 0)
    sums = sparse.csr_array(
        (np.ones(len(inside)), (targets[inside], inside)), (math.prod(shape), x.size)
    )
    return x.mapped(sums).reshape(shape)


@rules("Trilu")
def triangle(node: OnnxNode, x: Tensor, k: Value = None) -> Tensor:
    rows, columns = np.indices(x.shape[-2:], sparse=True)
    above, diagonal = columns - rows, 0 if k is None else constant(k).item()
    return x * (above >= diagonal if node.get("upper", 1) else above <= diagonal)


def _scattered(node: OnnxNode, x: Value, index: tuple[Array, ...], updates: Value) -> Value:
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
