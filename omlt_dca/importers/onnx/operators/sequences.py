"""Sequences of tensors, in which loops gather their results. A sequence is a tuple here."""

import numpy as np

from omlt_dca.importers.onnx.operators.rule import OnnxNode, RuleSet, constant, integers
from omlt_dca.importers.tracing.layout import concatenated, parts, stacked, unstacked
from omlt_dca.importers.tracing.tensor import Value

rules = RuleSet("sequences", takes_constants=True)

Tensors = tuple[Value, ...]

rules("SequenceEmpty")(lambda node: ())
rules("SequenceConstruct")(lambda node, *values: values)
rules("SequenceLength")(lambda node, values: np.array(len(values), np.int64))
rules("SequenceAt")(lambda node, values, position: values[constant(position).item()])


@rules("SequenceInsert")
def insert(node: OnnxNode, values: Tensors, value: Value, position: Value = None) -> Tensors:
    place = len(values) if position is None else constant(position).item()
    return (*values[:place], value, *values[place:])


@rules("SequenceErase")
def erase(node: OnnxNode, values: Tensors, position: Value = None) -> Tensors:
    kept = list(values)
    del kept[-1 if position is None else constant(position).item()]
    return tuple(kept)


@rules("ConcatFromSequence")
def concatenate(node: OnnxNode, values: Tensors) -> Value:
    return (stacked if node.get("new_axis") else concatenated)(values, node.attributes["axis"])


@rules("SplitToSequence")
def split(node: OnnxNode, x: Value, given: Value = None) -> Tensors:
    axis = node.get("axis", 0)
    if given is None and not node.get("keepdims", 1):
        return tuple(unstacked(x, axis))
    sizes = [1] if given is None else integers(given)
    if given is None or given.ndim == 0:
        sizes *= -(-x.shape[axis] // sizes[0])  # the last part may be shorter
    return tuple(parts(x, sizes, axis))
