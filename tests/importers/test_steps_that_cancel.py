"""Comparisons, signs and masks, as exporters write them, against onnxruntime."""

import numpy as np
import pytest
from scipy.special import erfc

from omlt_dca import load_onnx
from tests.importers.graphs import Graph, mlp, run

POINTS = np.float32([*np.linspace(-3, 3, 61), -25, 25, -0.3, 0.3, 1e-3])[None]


def softplus(g, x, beta=2.0, threshold=20.0):
    scaled = g.Mul(x, beta)
    return g.Where(g.Greater(scaled, threshold), x, g.Div(g.Softplus(scaled), beta))


def softshrink(g, x, shift=0.3):
    return g.Where(g.Greater(g.Abs(x), 0.3), g.Sub(x, g.Mul(g.Sign(x), shift)), g.Mul(x, 0.0))


def huber(g, x):
    size = g.Abs(x)
    return g.Where(g.Less(size, 0.3), g.Mul(g.Mul(x, x), 0.5), g.Mul(g.Sub(size, 0.15), 0.3))


def window(g, x):
    inside = g.And(g.GreaterOrEqual(x, -1.0), g.Not(g.Greater(x, 1.0)))
    return g.Mul(g.Cast(inside, to=1), g.Sub(g.Mul(x, x), 1.0))


def traced(function):
    g = Graph()
    return g.model(function(g, g.input([1])))


@pytest.mark.parametrize(
    ("function", "neurons"),
    [
        (softplus, 0),
        (softshrink, 2),
        (huber, 2),
        (window, 2),
        (lambda g, x: g.Mul(x, g.Cast(g.Greater(x, 0.0), to=1)), 1),
        (lambda g, x: g.Mul(g.Sign(x), g.Sqrt(g.Abs(x))), 2),
        (lambda g, x: g.Mul(g.Sign(x), g.Abs(x)), 0),
        (lambda g, x: g.Where(g.Greater(x, 0.0), x, g.Sub(g.Exp(x), 1.0)), 2),
        (lambda g, x: g.ThresholdedRelu(x, alpha=0.0), 1),
    ],
)
def test_a_continuous_function_loads_with_few_neurons(function, neurons):
    network = load_onnx(model := traced(function)).network
    np.testing.assert_allclose(network.forward(POINTS), run(model, POINTS), rtol=1e-6, atol=1e-6)
    assert network.n_neurons == neurons


@pytest.mark.parametrize(
    "function",
    [
        lambda g, x: softplus(g, x, threshold=8.0),
        lambda g, x: softshrink(g, x, shift=0.2999),
        lambda g, x: g.Abs(g.Sign(x)),  # 1 on both sides, and 0 between them
        lambda g, x: g.Mul(x, g.Sign(g.Sub(g.Tanh(x), 0.5))),
        lambda g, x: g.MatMul(g.Sign(x), np.ones((1, 1))),
    ],
)
def test_a_step_that_stays_is_refused(function):
    with pytest.raises(ValueError, match=r"has a step from the node .*\((Where|Sign)\)"):
        load_onnx(traced(function))


def test_an_embedding_with_wrapped_indices_and_a_padding_mask():
    """As Keras exports it. The mask comes first in the graph."""
    g = Graph()
    tokens = g.input([3])
    g.inputs[0].type.tensor_type.elem_type = 7
    padding = g.Unsqueeze(g.Or(g.Equal(tokens, 0), g.Greater(tokens, 2)), [1])
    index = g.Where(g.Less(tokens, 0), g.Add(tokens, 4), tokens)
    rows = g.Gather(np.random.default_rng(0).normal(size=(4, 2)), index)
    model = g.model(g.Where(g.And(g.Not(padding), [True, False]), rows, 0.5))
    points = np.indices([4] * 3).reshape(3, -1)
    found = load_onnx(model).network.forward(points)
    np.testing.assert_allclose(found, run(model, points), atol=1e-6)


def test_the_erfc_in_an_exported_gelu():
    network = load_onnx(traced(lambda g, x: g.Erfc(x))).network
    np.testing.assert_allclose(network.forward(POINTS), erfc(POINTS), atol=1e-6)


@pytest.mark.parametrize("low", [-np.inf, np.finfo("float32").min, -1e9])
@pytest.mark.parametrize("added", [True, False])
def test_masked_scores_get_no_weight(low, added):
    g, allowed = Graph(), np.tri(3, dtype=bool)[:, ::-1]
    x = g.input([3, 3])
    scores = g.Add(x, np.where(allowed, 0.0, low)) if added else g.Where(allowed, x, float(low))
    model, points = g.model(g.Softmax(scores)), POINTS[0, :63].reshape(9, -1)
    found = load_onnx(model).network.forward(points)
    np.testing.assert_allclose(found, run(model, points), atol=1e-6)
    assert not found[~allowed.ravel()].any()


def test_infinity_without_a_softmax_is_refused():
    with pytest.raises(ValueError, match="infinity"):
        load_onnx(traced(lambda g, x: g.Add(x, -np.inf)))


@pytest.mark.parametrize("operator", ["Floor", "Sign"])
@pytest.mark.parametrize("place", ["first", "middle", "last"])
def test_a_cut_is_advised_only_where_it_leaves_the_prediction(operator, place):
    model = mlp([2, 3, 3, 1])
    nodes = model.graph.node
    nodes.add(op_type="Relu", input=[nodes[-1].output[0]], output=["y"])
    model.graph.output[0].name = "y"
    node = nodes[{"first": 0, "middle": 3, "last": 5}[place]]
    node.op_type = operator
    del node.input[1:], node.attribute[:]
    with pytest.raises(ValueError, match=operator) as refusal:
        load_onnx(model)
    assert ("outputs=" in str(refusal.value)) == (place == "last")
    if place == "last":
        assert "outputs=['t4']" in str(refusal.value)
        assert load_onnx(model, outputs=["t4"]).network.n_outputs == 1
