"""Operators that pick, overwrite or add to elements at constant indices.

PyTorch writes an assignment to a slice as a scatter, and a sum over a graph's edges too.
"""

from operator import itemgetter

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from omlt_dca.importers.onnx.operators.rule import OnnxNode, RuleSet, constant, integers
from omlt_dca.importers.tracing import linear
from omlt_dca.importers.tracing.categories import lookup
from omlt_dca.importers.tracing.layout import assembled, check_result, parts, rearranged
from omlt_dca.importers.tracing.tensor import Tensor, Value, builder_of
from omlt_dca.network.graph import Array

rules = RuleSet("affine", takes_constants=True)
on_variables = RuleSet("affine")


@rules("Slice")
def sliced(node: OnnxNode, x: Value, *given: Value) -> Value:
    starts, ends, axes, steps = (*given, None, None, None, None)[:4]
    firsts, stops = node.integers("starts", starts) or [], node.integers("ends", ends) or []
    chosen = node.integers("axes", axes) or range(len(firsts))
    strides = node.integers("steps", steps) or [1] * len(firsts)
    index = [slice(None)] * x.ndim
    for axis, first, stop, step in zip(chosen, firsts, stops, strides, strict=True):
        # Stepping back from before the start, Python gives nothing and ONNX the first element.
        index[axis] = slice(max(first, -x.shape[axis]), stop, step)
    return rearranged(x, itemgetter(tuple(index)))


@rules("Split")
def split(node: OnnxNode, x: Value, given: Value = None) -> list[Value]:
    axis = normalize_axis_index(node.get("axis", 0), x.ndim)
    length, sizes = x.shape[axis], node.integers("split", given)
    if sizes and sum(sizes) != length:
        raise ValueError(f"the parts {sizes} do not add up to the axis's length {length}")
    sizes = sizes or [-(-length // node.n_outputs)] * node.n_outputs  # the last may be shorter
    return parts(x, sizes, axis)


@rules("Gather")
def gather(node: OnnxNode, x: Value, indices: Value) -> Value:
    """With indices that are variables, it is an embedding."""
    axis, new = node.get("axis", 0), np.arange(indices.ndim)
    check_result(x, [x.size // max(x.shape[axis], 1), indices.size])
    if not isinstance(indices, Tensor):
        return rearranged(x, np.take, indices, axis)
    if isinstance(x, Tensor):
        raise ValueError("both its data and its indices depend on the inputs. Make one a constant")
    rows = lookup(indices, np.moveaxis(x, axis, 0))
    return rearranged(rows, np.moveaxis, new, new + axis % x.ndim)


@rules("ReverseSequence")
def reverse_sequence(node: OnnxNode, x: Value, lengths: Value) -> Value:
    """Each sample's first `lengths` steps in reverse. Time and the batch are axes 0 and 1."""
    time = node.get("time_axis", 0)
    steps, lengths = np.arange(x.shape[time])[:, None], constant(lengths)
    order = np.where(steps < lengths, lengths - 1 - steps, steps)
    order = np.expand_dims(order.T if time else order, tuple(range(2, x.ndim)))
    return rearranged(x, np.take_along_axis, order, time)


@rules("GatherElements")
def gather_elements(node: OnnxNode, x: Value, indices: Value) -> Value:
    return rearranged(x, itemgetter(element_index(node, indices)))


def element_index(node: OnnxNode, indices: Value) -> tuple[Array, ...]:
    """NumPy's index for `indices` along the node's axis, and each one's own place elsewhere."""
    index = list(np.indices(indices.shape, sparse=True))
    index[node.get("axis", 0)] = constant(indices)
    return tuple(index)


@rules("GatherND")
def gather_nd(node: OnnxNode, x: Value, indices: Value) -> Value:
    n_batch = node.get("batch_dims", 0)
    check_result(x, [*indices.shape[:-1], *x.shape[n_batch + indices.shape[-1] :]])
    batches = np.indices(indices.shape[:-1], sparse=True)[:n_batch]
    return rearranged(x, itemgetter((*batches, *np.moveaxis(constant(indices), -1, 0))))


@rules("ai.onnx.ml.ArrayFeatureExtractor")
def extract_features(node: OnnxNode, x: Value, indices: Value) -> Value:
    check_result(x, [*x.shape[:-1], indices.size])
    return rearranged(x, lambda array: np.atleast_2d(array)[..., integers(indices)])


@on_variables("ScatterND")
def scatter_nd(node: OnnxNode, x: Value, indices: Value, updates: Value) -> Value:
    return _scattered(node, x, tuple(np.moveaxis(constant(indices), -1, 0)), updates)


@on_variables("ScatterElements", "Scatter")
def scatter_elements(node: OnnxNode, x: Value, indices: Value, updates: Value) -> Value:
    return _scattered(node, x, element_index(node, indices), updates)


@on_variables("Trilu")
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
    return x + linear.added_at(updates, x.positions()[index], x.shape)
