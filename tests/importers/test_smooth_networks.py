"""Networks that mix smooth operators with ReLUs."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from omlt_dca import check_solution, load_onnx
from tests.importers.graphs import Graph, assert_matches, run
from tests.support.problems import box_model

MIDDLES = {
    "tanh": lambda g, x: g.Tanh(x),
    "sigmoid": lambda g, x: g.Sigmoid(x),
    "softplus": lambda g, x: g.Softplus(x),
    "gelu": lambda g, x: g.Gelu(x),
    "gelu by erf": lambda g, x: g.Mul(x, g.Add(g.Erf(g.Div(x, 2**0.5)), 1.0)),
    "silu": lambda g, x: g.Mul(x, g.Sigmoid(x)),
    "selu": lambda g, x: g.Selu(x),
    "softmax": lambda g, x: g.Softmax(x),
    "layer normalization": lambda g, x: g.LayerNormalization(x, np.ones(4)),
    "outer product": lambda g, x: g.MatMul(x, g.MatMul(g.Transpose(x), x)),
}


def mixed(middle):
    random, g = np.random.default_rng(0), Graph()
    x = g.Relu(g.Gemm(g.input([1, 2]), random.normal(size=(2, 5)), random.normal(size=5)))
    x = MIDDLES[middle](g, g.Gemm(x, random.normal(size=(5, 4)) / 2, random.normal(size=4)))
    return g.model(g.MatMul(x, random.normal(size=(4, 1))))


@pytest.mark.parametrize("middle", MIDDLES)
def test_a_mixed_network_solves_to_a_confirmed_local_minimum(middle):
    onnx_model = mixed(middle)
    loaded = load_onnx(onnx_model, lower=-1, upper=1)
    assert_matches(onnx_model, loaded)
    model = box_model(loaded)
    pyo.assert_optimal_termination(pyo.SolverFactory("dca").solve(model, options={"starts": 8}))
    (found,) = check_solution(model.nn).outputs
    point = np.array([[variable.value] for variable in model.nn.inputs.values()])
    nearby = np.clip(point + np.random.default_rng(0).normal(0, 0.01, (2, 50)), -1, 1)
    assert found <= run(onnx_model, nearby).min() + 1e-4


def test_softmax_survives_large_logits():
    g = Graph()
    network = load_onnx(g.model(g.Softmax(g.input([1, 3]))), lower=-1e4, upper=1e4).network
    np.testing.assert_allclose(network.forward([5000, -5000, 5000]), [0.5, 0, 0.5])


def test_softmax_before_opset_13_spans_the_trailing_axes():
    g = Graph(opset=11)
    model = g.model(g.Softmax(g.input([2, 2, 3])))
    assert_matches(model, load_onnx(model))


def test_a_fractional_power_is_defined_at_zero_and_survives_pickling():
    g = Graph()
    model = g.model(g.MatMul(g.Pow(g.input([1, 2]), 1.5), np.array([[1.0], [2.0]])))
    loaded = pickle.loads(pickle.dumps(load_onnx(model, lower=0, upper=4)))
    assert loaded.network.forward(np.array([0.0, 4.0])) == [16]


def test_acosh_has_no_value_below_minus_one():
    g = Graph()
    network = load_onnx(g.model(g.Acosh(g.input([1, 1]))), lower=1, upper=4).network
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(network.forward([[2.0, -2.0]]), [[np.arccosh(2), np.nan]])
