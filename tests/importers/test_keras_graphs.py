"""Keras's recurrent and attention layers, embeddings, and users' own code, against Keras."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from omlt import OmltBlock

from omlt_dca import ComplementarityReluFormulation, check_solution, load_keras
from tests.importers.test_keras import assert_matches, randomised

keras = pytest.importorskip("keras")
L, ops = keras.layers, keras.ops
WHOLE = {"return_sequences": True, "return_state": True}


def built(function, shape=(3, 4), dtype=None):
    x = keras.Input(shape, dtype=dtype)
    return randomised(keras.Model(x, keras.tree.flatten(function(x))))


class Block(L.Layer):
    """Attention with a residual and learned positions, as users write it."""

    def build(self, shape):
        self.attend, self.norm = L.MultiHeadAttention(2, 2), L.LayerNormalization()
        self.positions = self.add_weight(shape=shape[1:])

    def call(self, x, training=None):
        x = x + self.positions
        return self.norm(x + self.attend(x, x, training=training))


def images(x):
    return L.Reshape((3, 2, 2, 1))(x)


FUNCTIONS = {
    "SimpleRNN": lambda x: L.SimpleRNN(2, "relu", **WHOLE)(x),
    "GRU": lambda x: L.GRU(2, go_backwards=True, **WHOLE)(x),
    "GRU reset before": lambda x: L.GRU(2, reset_after=False, use_bias=False)(x),
    "LSTM": lambda x: L.LSTM(4, **WHOLE)(x, initial_state=[x[:, 0], x[:, 1]]),
    "LSTM hard": lambda x: L.LSTM(2, "relu", "hard_sigmoid", go_backwards=True)(sequences=x),
    "stacked cells": lambda x: L.RNN([L.LSTMCell(3), L.GRUCell(2)], **WHOLE)(x),
    "ConvLSTM": lambda x: L.ConvLSTM2D(2, (1, 2), **WHOLE)(images(x)),
    "Bidirectional": lambda x: L.Bidirectional(L.LSTM(2, **WHOLE))(x),
    "Bidirectional mul": lambda x: L.Bidirectional(L.GRU(4), "mul")(x, [x[:, 0], x[:, 1]]),
    "TimeDistributed": lambda x: L.TimeDistributed(L.Conv2D(2, 2, activation="relu"))(images(x)),
    "Attention": lambda x: L.Attention(use_scale=True)([x, 2 * x], use_causal_mask=True),
    "Attention concat": lambda x: L.Attention(True, "concat")([x[:, :2], x, -x]),
    "AdditiveAttention": lambda x: L.AdditiveAttention()([x, x], return_attention_scores=True),
    "MultiHead": lambda x: L.MultiHeadAttention(2, 3)(query=x, value=x, use_causal_mask=True),
    "MultiHead masked": lambda x: L.MultiHeadAttention(2, 2, 3)(
        x[:, :2], x, -x, attention_mask=ops.array([[[1, 0, 1], [0, 1, 1]]], "bool")
    ),
    "GroupedQuery": lambda x: L.GroupQueryAttention(2, 4, 2)(x, x, return_attention_scores=True),
    "keyword input": lambda x: L.Dense(2)(inputs=x),
    "EinsumDense": lambda x: L.EinsumDense("abc,cde->abde", (3, 2, 2), "relu", "de")(x),
    "Dot": lambda x: [L.Dot(1)([x, x[..., :2]]), L.Dot(-1, True)([x[:, 0], x[:, 1]])],
    "norms": lambda x: [
        L.GroupNormalization(2)(x),
        L.RMSNormalization()(x),
        L.UnitNormalization()(x),
    ],
    "wrappers": lambda x: L.SpectralNormalization(L.Dense(2))(L.RandomFlip()(images(x)[:, 0])),
    "Lambda": lambda x: L.Lambda(lambda p, c: p[0] ** 2 - c * p[1], arguments={"c": 3})([x, -x]),
    "own activation": lambda x: L.Dense(2, lambda a: keras.activations.relu(a, 0.1, 1.0))(x),
    "own layer": lambda x: Block()(x),
    "reductions": lambda x: [
        getattr(ops, name)(x, axis=axis)
        for name in (
            "sum",
            "mean",
            "max",
            "min",
            "prod",
            "var",
            "std",
            "logsumexp",
            "cumsum",
            "norm",
        )
        for axis in (1, -1)
    ],
    "curves": lambda x: [
        getattr(ops, name)(x / 4 + 0.5)
        for name in [
            "exp",
            "log",
            "sqrt",
            "rsqrt",
            "square",
            "erf",
            "tan",
            "sinh",
            "cosh",
            "arccos",
            "arctan",
            "arctanh",
            "gelu",
        ]
    ],
    "moves": lambda x: [
        *ops.split(ops.transpose(x, (0, 2, 1)), 2, 1),
        *ops.unstack(ops.stack([x, ops.flip(x, 1)], -1), axis=1),
        ops.squeeze(ops.expand_dims(ops.roll(x, 1, 2), 1), 1),
        ops.repeat(ops.tile(x, (1, 2, 1)), 2, 2),
        ops.pad(ops.take(x, [2, 0], 1), [(0, 0), (1, 0), (0, 2)], constant_values=0.5),
        ops.where(np.arange(4) > 1, x, ops.ones_like(x)),
        ops.einsum("bij,bkj->bik", x, ops.reshape(x, (-1, 3, 4))),
    ],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_graph_matches_keras(name):
    model = built(FUNCTIONS[name])
    assert_matches(model, load_keras(model))


class Residual(keras.Model):
    def __init__(self):
        super().__init__()
        self.inner = L.Dense(3, "relu")

    def call(self, x):
        return x + self.inner(x)


def test_a_subclassed_model():
    model, x = Residual(), np.random.default_rng(0).normal(size=(5, 3)).astype("float32")
    with pytest.raises(ValueError, match=r"keras\.Model\(inputs, model\(inputs\)\)"):
        load_keras(model)
    expected = model(x)
    np.testing.assert_allclose(load_keras(model).network.forward(x.T).T, expected, atol=1e-5)


TOKENS = np.array([*itertools.product(range(3), repeat=3)])


def embedded(x, mask_zero=True):
    return L.Embedding(3, 2, mask_zero=mask_zero)(x)


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (lambda x: L.Flatten()(embedded(x, False)), "float32"),
        (lambda x: L.LSTM(2, return_sequences=True)(embedded(x)), "int32"),
        (lambda x: L.Bidirectional(L.GRU(2, return_sequences=True))(embedded(x)), "int32"),
        (lambda x: L.GlobalAveragePooling1D()(embedded(x)), "int64"),
        (lambda x: [L.CategoryEncoding(3, way)(x) for way in ("one_hot", "multi_hot")], "int32"),
    ],
)
def test_every_sequence_of_tokens(function, dtype):
    model, tokens = built(function, (3,), dtype), TOKENS[1:]  # the first is all padding
    expected = [np.reshape(y, (len(tokens), -1)) for y in keras.tree.flatten(model(tokens))]
    found = load_keras(model).network.forward(tokens.T).T
    np.testing.assert_allclose(found, np.hstack(expected), atol=1e-5)


def test_a_mask_is_never_dropped_in_silence():
    model = built(lambda x: L.MultiHeadAttention(1, 2)(*[embedded(x)] * 2), (3,), "int32")
    with pytest.raises(ValueError, match="mask"):
        load_keras(model)


def test_the_solver_chooses_the_tokens():
    model = built(lambda x: L.Dense(1)(L.SimpleRNN(4, "relu")(embedded(x, False))), (3,), "int32")
    m = pyo.ConcreteModel()
    m.nn = OmltBlock()
    m.nn.build_formulation(ComplementarityReluFormulation(load_keras(model)))
    m.cost = pyo.Objective(expr=m.nn.outputs[0])
    pyo.SolverFactory("dca").solve(m)
    assert check_solution(m.nn).outputs[0] == pytest.approx(np.min(model(TOKENS)), abs=1e-5)


@pytest.mark.parametrize(
    ("function", "message", "onnx_helps"),
    [
        (lambda x: L.LSTM(2)(L.Masking()(x)), "step function", False),
        (lambda x: ops.floor(x), "step function", False),
        (lambda x: ops.sort(x), "not supported", False),
        (lambda x: L.Dropout(0.5)(x, training=True), "training=True", False),
        (lambda x: L.Lambda(lambda y: y.numpy(), output_shape=(3, 4))(x), "keras.ops", True),
    ],
)
def test_refusals_advise_onnx_only_where_it_may_help(function, message, onnx_helps):
    with pytest.raises(ValueError, match=message) as refusal:
        load_keras(built(function))
    assert ("ONNX" in str(refusal.value)) == onnx_helps
