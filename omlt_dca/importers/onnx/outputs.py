"""Choose the tensors to expose, and advise on those at which to cut a network that is refused."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx

from omlt_dca.importers.onnx.operators.rule import Inequality, Jump
from omlt_dca.importers.onnx.order import needed_nodes, reads
from omlt_dca.importers.tracing.tensor import Tensor, Value

# These only restate a label: as another type, in another shape, or under its class's name.
_RESTATING = ("Cast", "Identity", "Reshape", "Squeeze", "Unsqueeze", "Flatten", "LabelEncoder")
_NAMING = ("ArrayFeatureExtractor", "Gather")
_CLASSIFIERS = ("LinearClassifier", "SVMClassifier", "TreeEnsembleClassifier")

Makers = dict[str, onnx.NodeProto]
# Parts of the names of the operators that hold trained weights.
_TRAINED = (
    *("Gemm", "MatMul", "Einsum", "Conv", "RNN", "GRU", "LSTM", "Attention", "Loop", "Scan"),
    *("LinearRegressor", "LinearClassifier", "SVM", "TreeEnsemble"),
)
_PROBABILITIES = ("Softmax", "LogSoftmax", "Sigmoid")
_REARRANGING = ("Identity", "Cast", "Reshape", "Concat", "Sub")


def output_names(graph: onnx.GraphProto, outputs: str | Sequence[str] | None) -> list[str]:
    """By default the graph's outputs, with a classifier's probabilities in place of its label."""
    makers = {name: node for node in graph.node for name in node.output if node.input}
    if outputs is None:
        names = [info.name for info in graph.output]
        scores = [_scores_behind(name, makers) for name in names]
        kept = [name for name, behind in zip(names, scores, strict=True) if behind is None]
        return _unpacked(kept or list(dict.fromkeys(filter(None, scores))), makers)
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    tensors = [info.name for info in graph.input] + [n for node in graph.node for n in node.output]
    unknown = [name for name in names if name not in tensors]
    if unknown or not names:
        problem = f"it has no tensor named {unknown[0]!r}" if unknown else "outputs is empty"
        raise ValueError(f"{problem}. Pass outputs= some of its tensors, which end {tensors[-8:]}")
    for name in names:
        if behind := _scores_behind(name, makers):
            raise ValueError(
                f"'{name}' is a class's label, which jumps. Pass outputs=['{behind}'] for the "
                "scores that choose it, or leave outputs out and use block.label"
            )
    return _unpacked(names, makers)


def class_names(graph: onnx.GraphProto) -> list[Any]:
    """The classes of a graph whose label is the one with the largest score, if it lists them."""
    stored = {tensor.name: tensor for tensor in graph.initializer}
    chosen = {node.output[0] for node in graph.node if node.op_type == "ArgMax"}
    if any(node.op_type == "SVMClassifier" for node in graph.node):  # its scores are reversed
        return []
    for node in reversed(graph.node):
        if node.op_type in _NAMING and node.input[0] in stored and node.input[-1] in chosen:
            return onnx.numpy_helper.to_array(stored[node.input[0]]).ravel().tolist()
        listed = (each for each in node.attribute if "classlabels" in each.name)
        if names := [name for each in listed for name in (*each.ints, *each.strings)]:
            return [n.decode(errors="replace") if isinstance(n, bytes) else n for n in names]
    return []


def _scores_behind(name: str, makers: Makers) -> str | None:
    """If the tensor is a label, the scores that it is chosen from."""
    for _ in makers:  # not endless, even in a graph with a cycle
        node = makers.get(name)
        if node is None:
            break
        if node.op_type in ("ArgMax", "ArgMin"):
            return node.input[0]
        if node.op_type in _CLASSIFIERS and name == node.output[0]:
            return node.output[-1]
        if node.op_type not in (*_RESTATING, *_NAMING, "Concat"):  # several classifiers' labels
            break
        named = node.op_type in _NAMING and len(node.input) > 1
        constant = node.input[0] not in makers  # a table of names, and not scores to pick from
        name = node.input[1] if named and constant else node.input[0]
    return None


def _unpacked(names: list[str], makers: Makers) -> list[str]:
    """Several classifiers' probabilities come as one sequence."""
    sequences = {n: node.input for n, node in makers.items() if node.op_type == "SequenceConstruct"}
    return [_unzipped(part, makers) for name in names for part in sequences.get(name, [name])]


def _unzipped(name: str, makers: Makers) -> str:
    """The tensor behind a ZipMap, which only pairs probabilities with their classes' names."""
    source = name
    for _ in makers:
        node = makers.get(source)
        if node is None or node.op_type not in ("Identity", "ZipMap"):
            break
        source = node.input[0]
        if node.op_type == "ZipMap":
            return source
    return name


def cut_advice(
    refused: onnx.NodeProto, nodes: Sequence[onnx.NodeProto], scope: Mapping[str, Value]
) -> str:
    """A sentence that names the tensor to cut at, or nothing. `nodes` are in running order.

    A cut helps if the refused node only post-processes the prediction: some of the network comes
    before it, and no trained weights lie in it or after it.
    """
    later = {name for name in refused.output if name}
    for node in nodes:
        if node is refused or not later.isdisjoint(reads(node)):
            if _is_trained(node) or any(_is_table(scope.get(name)) for name in node.input):
                return ""
            later.update(node.output)
    given = scope.keys() - {name for node in nodes for name in node.output}
    for name in reads(refused):
        if isinstance(scope.get(name), Tensor):
            cut = _logits(name, nodes, scope)
            activated = any(source > 0 for source in scope[cut].terms)
            if activated or any(map(_is_trained, needed_nodes(nodes, [cut], given))):
                return f" To load the network without this step, pass outputs=['{cut}']."
    return ""


def first_step(
    name: str, nodes: Sequence[onnx.NodeProto], scope: Mapping[str, Value]
) -> onnx.NodeProto:
    """The earliest node that gives a step on the way to the tensor `name`."""
    stepped = [node for node in nodes if isinstance(scope[node.output[0]], Inequality | Jump)]
    made = {node.output[0] for node in stepped}
    return needed_nodes(stepped, [name], scope.keys() - made)[0]


def _is_trained(node: onnx.NodeProto) -> bool:
    return any(word in node.op_type for word in _TRAINED)


def _is_table(value: Value) -> bool:
    """Such as the targets that a nearest-neighbour model picks from."""
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size > 1


def _logits(name: str, nodes: Sequence[onnx.NodeProto], scope: Mapping[str, Value]) -> str:
    """The logits behind `name` if it holds a classifier's probabilities, and otherwise itself."""
    producers, current = {output: node for node in nodes for output in node.output}, name
    while current in producers:
        producer = producers[current]
        earlier = [each for each in producer.input if isinstance(scope.get(each), Tensor)]
        if earlier and producer.op_type in _PROBABILITIES:
            return earlier[0]
        if not earlier or producer.op_type not in _REARRANGING:
            break
        current = earlier[-1]
    return name
