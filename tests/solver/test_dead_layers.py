"""A layer in which no neuron can fire is dropped, which leaves an empty one in every stage."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from omlt_dca import load_onnx
from omlt_dca.engine.problem import joint_network
from omlt_dca.importers.tracing import windows
from tests.importers.graphs import Graph, session
from tests.support.problems import box_model

SHAPE = (1, 1, 5, 5)
AFTER = {
    "convolution": lambda g, x, rng: g.Relu(g.Conv(x, rng.normal(size=(2, 2, 3, 3)), np.ones(2))),
    "smooth": lambda g, x, rng: g.Tanh(g.Conv(x, rng.normal(size=(2, 2, 3, 3)), np.ones(2))),
    "pooling": lambda g, x, rng: g.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2]),
}


def constant_network(after, dead):
    """Two convolutions and then `after`. Convolution number `dead` never fires."""
    rng, g = np.random.default_rng(0), Graph()
    biases = [np.full(2, -100.0 if number == dead else 0.1) for number in range(2)]
    x = g.Relu(g.Conv(g.input(list(SHAPE)), rng.normal(size=(2, 1, 2, 2)), biases[0]))
    x = g.Relu(g.Conv(x, rng.normal(size=(2, 2, 3, 3)) / 3, biases[1], pads=[1] * 4))
    x = g.Flatten(AFTER[after](g, x, rng))
    return g.model(g.Gemm(x, rng.normal(size=(8, 1)), np.ones(1)))


@pytest.mark.parametrize("dead", [0, 1])
@pytest.mark.parametrize("after", AFTER)
@pytest.mark.parametrize(
    ("options", "regions"),
    [({}, True), ({"rel_gap": 1e-4}, True), ({"method": "paper"}, True), ({}, False)],
)
def test_a_convolution_that_never_fires(after, dead, options, regions, monkeypatch):
    monkeypatch.setattr(windows, "MOST_UNROLLED", 0)
    if not regions:
        monkeypatch.setattr(joint_network, "MOST_JACOBIAN_ENTRIES", 0)
    graph = constant_network(after, dead)
    constant = session(graph).run(None, {"x0": np.zeros(SHAPE, np.float32)})[0].item()
    model = box_model(load_onnx(graph, lower=-1, upper=1))
    model.cost.set_value(sum(model.nn.outputs.values()) + sum(model.nn.inputs.values()))

    SolverFactory("dca").solve(model, raise_exception_on_nonoptimal_result=False, **options)

    assert pyo.value(model.cost) == pytest.approx(constant - 25, abs=1e-5)
