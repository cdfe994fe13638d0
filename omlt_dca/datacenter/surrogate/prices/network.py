"""The price model, which keeps the operator's own effect apart from that of the conditions.

For MW x and conditions c, each member of the ensemble gives the sites' prices as

    p = base(c) + slope(c) * u + (height(c) * sigmoid(u W + offset(c))) A,   u = x - centre.

Each sigmoid is a price step: a line congests, or a dearer generator starts. A network of the
conditions says where the steps lie and how high they are. Slopes and heights are positive, and W
and A have the same sign at a site, so no site's price falls as its own load rises.

Shapes: M members, H hours, F features, N sites, K steps.
"""

from dataclasses import dataclass

import numpy as np
import onnx
from onnx import numpy_helper
from scipy.linalg import block_diag
from scipy.special import expit

from omlt_dca.datacenter.surrogate.graph import GraphBuilder, Shapes

_ARRAYS = "centre", "head", "slope_unit", "into", "out"


@dataclass(frozen=True, eq=False)
class PriceCurves:
    """The model once each hour's conditions are known: a network with one hidden layer."""

    centre: np.ndarray  # (N,)
    base: np.ndarray  # (M, H, N)
    slope: np.ndarray  # (M, H, N)
    offset: np.ndarray  # (M, H, K)
    height: np.ndarray  # (M, H, K)
    into: np.ndarray  # W, (M, N, K)
    out: np.ndarray  # A, (M, K, N)
    # Past its `edge` (H, N), a site's price rises `steeper` (M, H, N), with a `bend` of some MW.
    steeper: np.ndarray | None = None
    edge: np.ndarray | float = 0.0
    bend: np.ndarray | float = 1.0

    def prices(self, loads: np.ndarray) -> np.ndarray:
        """(..., H, N) to (..., M, H, N)."""
        return self._forward(loads)[0]

    def charges(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member's charge x'p, (..., M, H), and its gradient in x, (..., M, H, N)."""
        prices, steps = self._forward(loads)
        x = loads[..., None, :, :]
        through_steps = (x @ self.out.mT) * self.height * steps * (1 - steps)
        slope = self.slope
        if self.steeper is not None:
            slope = slope + self.steeper * expit((x - self.edge) / self.bend)
        return (prices * x).sum(axis=-1), prices + slope * x + through_steps @ self.into.mT

    def _forward(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = (loads - self.centre)[..., None, :, :]
        steps = expit(moved @ self.into + self.offset)
        prices = self.base + self.slope * moved + (self.height * steps) @ self.out
        if self.steeper is not None:
            past = self.bend * np.logaddexp(0, (loads - self.edge) / self.bend)
            prices += self.steeper * past[..., None, :, :]
        return prices, steps


@dataclass(frozen=True, eq=False)
class PriceNetwork:
    """An ensemble's weights, in MW and $/MWh. Every array but `centre` has the members first.

    `layers` are the ReLU layers that read the features, as weights and biases in turn. `head` takes
    their last values, the features and a 1, to base, slope, offset and height, side by side. Slopes
    and heights pass through a softplus.
    """

    centre: np.ndarray
    layers: list[np.ndarray]
    head: np.ndarray
    slope_unit: np.ndarray  # (M, 1, N)
    into: np.ndarray
    out: np.ndarray

    @property
    def widths(self) -> list[int]:
        """Of the head's four parts."""
        sites, steps = self.into.shape[1:]
        return [sites, sites, steps, steps]

    def given(self, features: np.ndarray) -> PriceCurves:
        """Fold in the conditions, (H, F)."""
        values = inputs = np.broadcast_to(features, (len(self.head), *features.shape))
        for weights, bias in zip(self.layers[::2], self.layers[1::2], strict=True):
            values = np.maximum(values @ weights + bias, 0)
        parts = np.concatenate([values, inputs], axis=-1) @ self.head[:, :-1] + self.head[:, -1:]
        base, slope, offset, height = np.split(parts, np.cumsum(self.widths[:-1]), axis=-1)
        slope, height = self.slope_unit * np.logaddexp(0, slope), np.logaddexp(0, height)
        return PriceCurves(self.centre, base, slope, offset, height, self.into, self.out)


def to_onnx(network: PriceNetwork, features: int) -> onnx.ModelProto:
    """From "load_mw" (hours, sites) and "features" to "prices" (members, hours, sites)."""
    graph = GraphBuilder()
    for name in _ARRAYS:
        graph.constant(getattr(network, name), name)
    names = [graph.constant(values, f"layer{at}") for at, values in enumerate(network.layers)]

    def part(values: str, start: int, end: int, axis: int) -> str:
        return graph.apply("Slice", values, *np.array([[start], [end], [axis]]))

    def softplus(values: str) -> str:  # onnxruntime has no Softplus of doubles
        tail = graph.apply("Exp", graph.apply("Neg", graph.apply("Abs", values)))
        tail = graph.apply("Log", graph.apply("Add", tail, np.ones(1)))
        return graph.apply("Add", graph.apply("Relu", values), tail)

    values = inputs = graph.apply("Mul", "features", np.ones((len(network.head), 1, 1)))
    for weights, bias in zip(names[::2], names[1::2], strict=True):
        values = graph.apply(
            "Relu", graph.apply("Add", graph.apply("MatMul", values, weights), bias)
        )
    rows = network.head.shape[1]
    values = graph.apply("Concat", values, inputs, axis=2)
    values = graph.apply("MatMul", values, part("head", 0, rows - 1, 1))
    values = graph.apply("Add", values, part("head", rows - 1, rows, 1))
    edges = np.cumsum([0, *network.widths])
    base, slope, offset, height = (part(values, edges[at], edges[at + 1], 2) for at in range(4))
    moved = graph.apply("Sub", "load_mw", "centre")
    steps = graph.apply("Sigmoid", graph.apply("Add", graph.apply("MatMul", moved, "into"), offset))
    steps = graph.apply("MatMul", graph.apply("Mul", steps, softplus(height)), "out")
    rise = graph.apply("Mul", graph.apply("Mul", softplus(slope), "slope_unit"), moved)
    graph.apply("Add", graph.apply("Add", base, rise), steps, name="prices")
    sites = len(network.centre)
    shapes: Shapes = {"load_mw": ["hours", sites], "features": ["hours", features]}
    return graph.model(shapes, {"prices": [len(network.head), "hours", sites]})


def from_onnx(model: onnx.ModelProto) -> PriceNetwork:
    stored = {each.name: each for each in model.graph.initializer}
    if any(each.external_data for each in stored.values()):
        raise ValueError("A surrogate keeps its weights in its own file.")
    layers = [numpy_helper.to_array(stored[name]) for name in stored if name.startswith("layer")]
    return PriceNetwork(layers=layers, **{n: numpy_helper.to_array(stored[n]) for n in _ARRAYS})


def hour_to_onnx(curves: PriceCurves) -> onnx.ModelProto:
    """One hour's `curves`, from its loads (1, sites) to its prices (1, members x sites)."""
    graph, (members, sites, _) = GraphBuilder(), curves.into.shape
    moved = graph.apply("Sub", "load_mw", curves.centre)
    steps = graph.apply("Gemm", moved, np.hstack(list(curves.into)), curves.offset.ravel())
    out = block_diag(*(curves.height.mT * curves.out))
    steps = graph.apply("Gemm", graph.apply("Sigmoid", steps), out, curves.base.ravel())
    rise = graph.apply("MatMul", moved, np.hstack(list(map(np.diag, curves.slope[:, 0]))))
    if curves.steeper is not None:
        past = graph.apply("Sub", "load_mw", np.ravel(curves.edge))
        past = graph.apply("Softplus", graph.apply("Div", past, np.asarray(curves.bend)))
        slopes = np.hstack(list(map(np.diag, curves.steeper[:, 0] * curves.bend)))
        rise = graph.apply("Add", rise, graph.apply("MatMul", past, slopes))
    graph.apply("Add", steps, rise, name="prices")
    return graph.model({"load_mw": [1, sites]}, {"prices": [1, members * sites]})
