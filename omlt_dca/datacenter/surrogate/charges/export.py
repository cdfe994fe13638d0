"""Write an ensemble, its scaling and its link as one ONNX graph from MW to dollars.

Its outputs are the charge at the members' mean score, at their worst, and at the two ends of the
uncertainty: their best and worst scores, widened by the error on held-out samples.
"""

from functools import reduce

import numpy as np
import onnx

from omlt_dca.datacenter.surrogate.charges.fitting import Layers
from omlt_dca.datacenter.surrogate.charges.target import Target
from omlt_dca.datacenter.surrogate.graph import GraphBuilder

INPUT = "load_mw"
OUTPUTS = ("charge", "worst_charge", "low_charge", "high_charge")


class _ChargeGraph(GraphBuilder):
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
    graph = _ChargeGraph()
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
    return graph.model({INPUT: ["hours", len(centre)]}, dict.fromkeys(OUTPUTS, ("hours", 1)))
