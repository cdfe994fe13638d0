"""Convolutions as operators, against onnxruntime and against their own unrolled matrices."""

import pickle

import numpy as np
import pytest

from omlt_dca import load_onnx
from omlt_dca.importers.tracing import windows
from omlt_dca.network.bounds import product_bounds
from omlt_dca.network.convolution import Convolution
from omlt_dca.network.matrices import scale_columns, scale_rows
from tests.importers.graphs import Graph, assert_matches
from tests.importers.random_graphs import RandomGraph

RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def never_unrolled(monkeypatch):
    monkeypatch.setattr(windows, "MOST_UNROLLED", 0)


def conv(g, x, channels=4, **attributes):
    kernel = RANDOM.normal(size=(channels, 4 // attributes.get("group", 1), 3, 3))
    return g.Conv(x, kernel, RANDOM.normal(size=channels), **{"pads": [1] * 4} | attributes)


@pytest.mark.parametrize(
    "build",
    [
        lambda g, x: conv(g, x, 6, group=2, strides=[2, 1], dilations=[1, 2]),
        lambda g, x: g.ConvTranspose(x, RANDOM.normal(size=(4, 2, 3, 3)), strides=[2, 2]),
        lambda g, x: conv(g, conv(g, x)),
        lambda g, x: g.Add(g.Add(conv(g, x), x), conv(g, x)),
        lambda g, x: g.Concat(conv(g, x), conv(g, x, 2), axis=1),
        lambda g, x: conv(g, g.LeakyRelu(conv(g, x))),
        lambda g, x: conv(g, g.Pad(x, [0, 0, 1, 1] * 2, mode="reflect")),
        lambda g, x: g.MaxPool(g.Relu(conv(g, x)), kernel_shape=[2, 2]),
        lambda g, x: g.GlobalAveragePool(conv(g, g.Transpose(x, perm=[0, 1, 3, 2]))),
    ],
)
def test_a_convolution_stays_an_operator_among_its_neighbours(build):
    g = Graph()
    model = g.model(build(g, g.input([2, 4, 5, 6])))
    loaded = load_onnx(model, lower=-1, upper=1)
    assert loaded.network.convolutional
    assert_matches(model, loaded)


def test_random_graphs_match_onnxruntime():
    models = (RandomGraph(seed).model() for seed in range(120))
    chosen = [m for m in models if any("Conv" in node.op_type for node in m.graph.node)]
    assert len(chosen) > 10
    for model in chosen:
        assert_matches(model, load_onnx(model, lower=-1, upper=1))


def test_it_acts_as_its_unrolled_matrix():
    g = Graph()
    model = g.model(conv(g, g.input([1, 4, 5, 6]), 6, group=2, strides=[2, 1]))
    ((_, matrix),) = load_onnx(model).network.layers[0].terms
    dense = matrix @ np.eye(matrix.shape[1])
    rows, columns = RANDOM.integers(0, len(dense), 50), RANDOM.random(dense.shape[1]) < 0.7
    left, right = RANDOM.normal(size=50), RANDOM.normal(size=columns.sum())
    matrix = scale_rows(scale_columns(matrix[rows][:, columns], right), left)
    dense = left[:, None] * dense[rows][:, columns] * right
    assert isinstance(matrix, Convolution)
    pairs = [(matrix.T, dense.T), (abs(matrix), abs(dense)), (matrix * matrix, dense**2)]
    for ours, theirs in [*pairs, (pickle.loads(pickle.dumps(matrix)), dense)]:
        np.testing.assert_allclose(ours.toarray(), theirs, atol=1e-12)
        np.testing.assert_allclose(np.eye(len(theirs)) @ ours, theirs, atol=1e-12)
    assert (matrix.astype(np.float32) @ np.float32(right)).dtype == np.float32
    box = right - 1, right + 2
    np.testing.assert_allclose(product_bounds(matrix, *box), product_bounds(dense, *box))
