"""Write an ensemble, its scaling and its link as one ONNX graph from MW to dollars.

Its outputs are the charge at the members' mean score, at their worst, and at the two ends of the
uncertainty: their best and worst scores, widened by the error on held-out samples.
"""

from functools import reduce

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from omlt_dca.datacenter.surrogate.fitting import Layers
from omlt_dca.datacenter.surrogate.stored import INPUT, OUTPUTS
from omlt_dca.datacenter.surrogate.target import Target

_OPSET, _IR_VERSION = 17, 8  # old enough for every onnxruntime that we support


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def apply(self, operator: str, *operands: str | np.ndarray, name: str = "") -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in operands]
        name = name or f"{operator.lower()}{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [name], name))
        return name

    def _constant(self, values: np.ndarray) -> str:
        self.constants.append(numpy_helper.from_array(values, f"constant{len(self.constants)}"))
        return self.constants[-1].name

    def network(self, values: str, layers: Layers) -> str:
        for weights, bias in layers[:-1]:
            values = self.apply("Relu", self.apply("Gemm", values, weights, bias))
        return self.apply("Gemm", values, *layers[-1])

    def excess(self, first: str, second: str) -> str:
        return self.apply("Relu", self.apply("Sub", first, second))

    def link(self, score: str, target: Target) -> str:
        slopes, knots = np.diff(target.excess) / np.diff(target.scores), target.scores[:-1]
        line = self.apply("Gemm", score, slopes[None, :1], -slopes[:1] * knots[:1])
        if len(knots) == 1:
            return line
        hinges = np.ones((1, len(knots) - 1)), -knots[1:]
        bends = self.network(score, [hinges, (np.diff(slopes)[:, None], np.zeros(1))])
        return self.apply("Add", line, bends)


def to_onnx(
    ensemble: list[Layers], centre: np.ndarray, scale: np.ndarray, target: Target, error: float
) -> onnx.ModelProto:
    """The networks take ``(inputs - centre) / scale``. `error` is in units of the score."""
    graph = _Graph()
    scaled = graph.apply("Mul", graph.apply("Sub", INPUT, centre), 1 / scale)
    scores = [graph.network(scaled, layers) for layers in ensemble]
    summed = reduce(lambda a, b: graph.apply("Add", a, b), scores)
    worst = reduce(lambda a, b: graph.apply("Add", a, graph.excess(b, a)), scores)
    best = reduce(lambda a, b: graph.apply("Sub", a, graph.excess(a, b)), scores)
    mean = graph.apply("Mul", summed, np.array([1 / len(scores)]))
    low = graph.apply("Sub", best, np.array([error]))
    high = graph.apply("Add", worst, np.array([error]))
    floor = graph.apply("Gemm", INPUT, target.slope[:, None], np.array([target.intercept]))
    for name, score in zip(OUTPUTS, (mean, worst, low, high), strict=True):
        graph.apply("Add", floor, graph.link(score, target), name=name)
    body = helper.make_graph(
        graph.nodes,
        "surrogate",
        [helper.make_tensor_value_info(INPUT, TensorProto.DOUBLE, ["hours", len(centre)])],
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["hours", 1]) for name in OUTPUTS],
        graph.constants,
    )
    opsets = [helper.make_opsetid("", _OPSET)]
    return helper.make_model(
        body, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="omlt_dca"
    )
