"""RNN, GRU and LSTM, unrolled over their input's steps."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from omlt_dca.importers.onnx.operators.rule import OnnxNode, RuleSet, constant
from omlt_dca.importers.tracing import piecewise, recurrent, smooth
from omlt_dca.importers.tracing.layout import stacked, transposed
from omlt_dca.importers.tracing.recurrent import Cell, Function, Gates
from omlt_dca.importers.tracing.tensor import Tensor, Value, builder_of, finite
from omlt_dca.network.graph import Array

rules = RuleSet("recurrent")

_DIRECTIONS = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}
# Each function, and the defaults of the alpha and the beta that it takes.
_ACTIVATIONS: dict[str, tuple[Callable[..., Tensor], tuple[float, ...]]] = {
    "relu": (piecewise.relu, ()),
    "tanh": (recurrent.tanh, ()),
    "sigmoid": (recurrent.sigmoid, ()),
    "softsign": (lambda x: x.activate("softsign"), ()),
    "softplus": (lambda x: x.activate("softplus"), ()),
    "leakyrelu": (piecewise.leaky_relu, (0.01,)),
    "elu": (smooth.elu, (1.0,)),
    "affine": (lambda x, alpha, beta: x * alpha + beta, (1.0, 0.0)),
    "scaledtanh": (lambda x, alpha, beta: recurrent.tanh(x * beta) * alpha, (1.0, 1.0)),
    "hardsigmoid": (lambda x, alpha, beta: piecewise.clip(x * alpha + beta, 0.0, 1.0), (0.2, 0.5)),
}


@rules("RNN")
def rnn(
    node: OnnxNode,
    x: Value,
    w: Value,
    r: Value,
    b: Value = None,
    lengths: Value = None,
    h: Value = None,
) -> list[Tensor]:
    functions, cells = _functions(node, ["Tanh"]), []
    for kernel, recurrent_kernel, biases in _weights(node, w, r, b, [0]):
        gates = Gates(kernel, recurrent_kernel, biases.sum(axis=0))
        cells.append(recurrent.SimpleCell(gates, _clipped(node, next(functions))))
    return _outputs(node, list(cells), x, lengths, [h], r.shape[-1])


@rules("GRU")
def gru(
    node: OnnxNode,
    x: Value,
    w: Value,
    r: Value,
    b: Value = None,
    lengths: Value = None,
    h: Value = None,
) -> list[Tensor]:
    functions, cells, units = _functions(node, ["Sigmoid", "Tanh"]), [], r.shape[-1]
    for kernel, recurrent_kernel, biases in _weights(node, w, r, b, [0, 1, 2]):
        bias, reset_bias = biases.sum(axis=0), None
        if node.get("linear_before_reset"):
            bias[-units:], reset_bias = biases[:, -units:]
        gate, candidate = (_clipped(node, next(functions)) for _ in range(2))
        gates = Gates(kernel, recurrent_kernel, bias)
        cells.append(recurrent.GruCell(gates, gate, candidate, reset_bias))
    return _outputs(node, list(cells), x, lengths, [h], units)


@rules("LSTM")
def lstm(
    node: OnnxNode,
    x: Value,
    w: Value,
    r: Value,
    b: Value = None,
    lengths: Value = None,
    h: Value = None,
    c: Value = None,
    p: Value = None,
) -> list[Tensor]:
    """ONNX's gates are in the order i, o, f, n."""
    functions, cells = _functions(node, ["Sigmoid", "Tanh", "Tanh"]), []
    for k, (kernel, recurrent_kernel, biases) in enumerate(_weights(node, w, r, b, [0, 2, 3, 1])):
        gates = Gates(kernel, recurrent_kernel, biases.sum(axis=0))
        gate, candidate = (_clipped(node, next(functions)) for _ in range(2))
        peepholes = None if p is None or not finite(p).any() else p[k].reshape(3, -1)[[0, 2, 1]]
        coupled = bool(node.get("input_forget"))
        cells.append(
            recurrent.LstmCell(gates, gate, candidate, next(functions), peepholes, coupled)
        )
    return _outputs(node, list(cells), x, lengths, [h, c], r.shape[-1])


def _directions(node: OnnxNode) -> list[bool]:
    """Whether each direction runs backwards."""
    return _DIRECTIONS[node.get("direction", "forward")]


def _weights(
    node: OnnxNode, w: Value, r: Value, b: Value, order: list[int]
) -> Iterator[tuple[Array, Array, Array]]:
    """Each direction's W, R and two biases (2, gates * units), with the gates in `order`."""
    w, r, count = finite(w), finite(r), len(_directions(node))
    width = len(order) * r.shape[-1]
    if not w.shape[:-1] == r.shape[:-1] == (count, width):
        raise ValueError(f"its weights {w.shape} and {r.shape} do not fit. Export it again")
    b = np.zeros((count, 2, width)) if b is None else finite(b).reshape(count, 2, width)
    rows = np.arange(width).reshape(len(order), -1)[order].ravel()
    for k in range(count):
        yield w[k, rows].T, r[k, rows].T, b[k][:, rows]


def _functions(node: OnnxNode, defaults: list[str]) -> Iterator[Function]:
    """The activations in order. Each takes the next alpha and beta, if it has any."""
    names = node.get("activations") or defaults
    given = [iter(node.get(f"activation_{name}", ())) for name in ("alpha", "beta")]
    if len(names) == len(defaults):
        names = names * len(_directions(node))
    if len(names) < len(defaults) * len(_directions(node)):
        raise ValueError(f"it lists {len(names)} activations, which is too few. Export it again")
    for name in names:
        name = name.decode() if isinstance(name, bytes) else name
        if name.lower() not in _ACTIVATIONS:
            raise ValueError(f"its activation '{name}' is not supported. Train it with another")
        function, usual = _ACTIVATIONS[name.lower()]
        settings = [next(values, default) for values, default in zip(given, usual, strict=False)]
        yield partial(_with_settings, function, settings) if settings else function


def _with_settings(function: Callable[..., Tensor], settings: list[float], x: Tensor) -> Tensor:
    return function(x, *settings)


def _clipped(node: OnnxNode, function: Function) -> Function:
    limit = node.get("clip")
    return function if limit is None else lambda x: function(piecewise.clip(x, -limit, limit))


def _outputs(
    node: OnnxNode, cells: list[Cell], x: Value, lengths: Value, initial: list[Value], units: int
) -> list[Tensor]:
    """Every step's output (steps, directions, batch, units), and then each last state."""
    x, batch_first = builder_of([x, *initial]).lift(x), node.get("layout", 0)
    if batch_first:
        x, *initial = (v if v is None else transposed(v, [1, 0, 2]) for v in (x, *initial))
    steps, batch, _ = x.shape
    if any(v is not None and v.shape != (len(cells), batch, units) for v in initial):
        raise ValueError(
            "its initial state does not fit its weights, as when PyTorch exports an LSTM with "
            "proj_size. Export the cell's steps one by one"
        )
    mask = None if lengths is None else np.arange(steps)[:, None] < constant(lengths)
    mask = None if mask is None or mask.all() else mask
    runs = []
    for k, (cell, backwards) in enumerate(zip(cells, _directions(node), strict=True)):
        states = [np.zeros((batch, units)) if v is None else _row(v, k) for v in initial]
        runs.append(recurrent.unrolled(cell, x, states, backwards, mask))
    sequence = stacked([h for step in zip(*(run[0] for run in runs), strict=True) for h in step], 0)
    sequence = sequence.reshape((steps, len(cells), batch, units))
    sequence = sequence if mask is None else sequence * mask[:, None, :, None]
    last = [stacked(state, batch_first) for state in zip(*(run[1] for run in runs), strict=True)]
    return [transposed(sequence, [2, 0, 1, 3]) if batch_first else sequence, *last]


def _row(value: Value, k: int) -> Value:
    return value.take(value.positions()[k]) if isinstance(value, Tensor) else value[k]
