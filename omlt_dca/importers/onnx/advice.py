"""Say where to cut a network that cannot be read whole, if a cut would help.

It helps when the refused node only post-processes the prediction: some of the network comes before
it, and no trained weights lie in it or after it. Any other cut would leave the input itself, or
a hidden layer.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx

from omlt_dca.importers.onnx.operators.rule import Inequality, Jump
from omlt_dca.importers.onnx.order import needed_nodes, reads
from omlt_dca.importers.tracing.tensor import Tensor, Value

# Parts of the names of the operators that hold trained weights.
_TRAINED = (
    *("Gemm", "MatMul", "Einsum", "Conv", "RNN", "GRU", "LSTM", "Attention", "Loop", "Scan"),
    *("LinearRegressor", "LinearClassifier", "SVM", "TreeEnsemble"),
)
_PROBABILITIES = ("Softmax", "LogSoftmax", "Sigmoid")
_REARRANGING = ("Identity", "Cast", "Reshape", "Concat", "Sub")


def cut_advice(
    refused: onnx.NodeProto, nodes: Sequence[onnx.NodeProto], scope: Mapping[str, Value]
) -> str:
    """A sentence that names the tensor to cut at, or nothing. `nodes` are in running order."""
    later = {name for name in refused.output if name}
    for node in nodes:
        if node is refused or not later.isdisjoint(reads(node)):
            if _is_trained(node) or any(_is_table(scope.get(name)) for name in node.input):
                return ""
            later.update(node.output)
    made = {name for node in nodes for name in node.output}
    given = {name for name in scope if name not in made}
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
