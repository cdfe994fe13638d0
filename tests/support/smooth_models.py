"""A seeded generator of small smooth and nonlinear models, each with a feasible point.

A model is written once, for any `math`: ``pyomo.environ``, NumPy, or another solver's symbols.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock

from omlt_dca import ComplementarityReluFormulation, load_onnx
from tests.support.problems import Layers, mlp

Row = tuple[Any, str]  # a body, and "<=" or "=="
ACTIVATIONS = {
    "Tanh": lambda a, math: math.tanh(a),
    "Sigmoid": lambda a, math: 1 / (1 + math.exp(-a)),
    "Softplus": lambda a, math: math.log(1 + math.exp(a)),
    "Relu": lambda a, math: math.fmax(a, 0),
}


# Each kind takes the variables x in [-1, 1], the networks as functions, random weights c and
# `math`. It returns the cost and the rows, whose levels are their values at a random point.
def threshold(x: Any, nets: Any, c: Any, math: Any) -> tuple[Any, list[Row]]:
    y = nets[0](x)
    return y[0] + 0.3 * c[0] * x[0], [(y[1], "<="), (sum(x), "<=")]


def equality(x: Any, nets: Any, c: Any, math: Any) -> tuple[Any, list[Row]]:
    y = nets[0](x)
    return y[0] + 0.1 * sum(v**2 for v in x), [(y[1], "==")]


def bilinear(x: Any, nets: Any, c: Any, math: Any) -> tuple[Any, list[Row]]:
    y = nets[0](x)
    return (x[0] + c[0]) * y[0] + (x[1] + c[1]) * y[1], [(c[2] * x[0] + x[1], "<=")]


def ring(x: Any, nets: Any, c: Any, math: Any) -> tuple[Any, list[Row]]:
    y, radius = nets[0](x), sum(v**2 for v in x)
    return y[0], [(-radius, "<="), (y[1] * x[0] + math.sin(2 * x[1]), "<=")]


def recycle(x: Any, nets: Any, c: Any, math: Any) -> tuple[Any, list[Row]]:
    first = nets[0](x)
    second = nets[1]([math.tanh(first[0]), *x[1:]])
    return first[1] * (2 + x[1]) + second[1], [((2 + x[1]) * x[0] - second[0], "==")]


def ratio(x: Any, nets: Any, c: Any, math: Any) -> tuple[Any, list[Row]]:
    y = nets[0](x)
    cost = y[0] / (2 + x[0]) + 0.3 * (1.1 + x[1]) ** 0.6 - 0.2 * math.log(1.01 + x[0])
    return cost, [(math.exp(y[1] / 2) + c[0] * x[0] * x[1], "<=")]


def ensemble(x: Any, nets: Any, c: Any, math: Any) -> tuple[Any, list[Row]]:
    values = [net(x)[0] for net in nets]
    mean = sum(values) / len(values)
    return mean + c[0] * math.sqrt(sum((v - mean) ** 2 for v in values) + 1e-4), []


KINDS = {k.__name__: k for k in (threshold, equality, bilinear, ring, recycle, ratio, ensemble)}


@dataclass
class SmoothModel:
    kind: Callable[..., tuple[Any, list[Row]]]
    networks: list[tuple[Layers, list[str]]]  # each with its hidden activations
    weights: list[float]
    anchor: np.ndarray  # a feasible point

    def parts(self, x: Any, math: Any, nets: Any = None) -> tuple[Any, list[Row]]:
        nets = nets or [_function(*network, math) for network in self.networks]
        return self.kind(list(x), nets, self.weights, math)

    def levels(self) -> list[float]:
        return [float(body) for body, _ in self.parts(self.anchor, np)[1]]

    def score(self, x: Any) -> tuple[float, float]:
        """The cost and the largest violation at a point, by NumPy."""
        cost, rows = self.parts(x, np)
        misses = [
            abs(body - level) if sense == "==" else body - level
            for (body, sense), level in zip(rows, self.levels(), strict=True)
        ]
        return float(cost), float(max(0, *misses, *(abs(np.array(x)) - 1)))

    def build(self) -> Any:
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(len(self.anchor)), bounds=(-1, 1))
        model.nn, model.rows = OmltBlock(range(len(self.networks))), pyo.ConstraintList()

        def embedded(number: int) -> Callable[[list[Any]], list[Any]]:
            def place(inputs: list[Any]) -> list[Any]:
                block, (layers, names) = model.nn[number], self.networks[number]
                network = load_onnx(mlp(layers, [*names, None]), lower=-1, upper=1)
                block.build_formulation(ComplementarityReluFormulation(network))
                for own, given in zip(block.inputs.values(), inputs, strict=True):
                    model.rows.add(own == given)
                return list(block.outputs.values())

            return place

        cost, rows = self.parts(model.x.values(), pyo, [*map(embedded, range(len(self.networks)))])
        for (body, sense), level in zip(rows, self.levels(), strict=True):
            model.rows.add(body == level if sense == "==" else body <= level)
        model.cost = pyo.Objective(expr=cost)
        return model


def draw(seed: int) -> SmoothModel:
    rng, kind = np.random.default_rng(seed), list(KINDS.values())[seed % len(KINDS)]
    n, networks = int(rng.integers(2, 7)), []
    for _ in range({recycle: 2, ensemble: 3}.get(kind, 1)):
        sizes = [n, *rng.integers(5, 13, rng.integers(1, 3)).tolist(), 2]
        layers = [
            (rng.normal(0, 2 / a**0.5, (b, a)), rng.normal(0, 0.5, b))
            for a, b in itertools.pairwise(sizes)
        ]
        names = rng.choice(list(ACTIVATIONS), len(layers) - 1, p=[0.4, 0.15, 0.15, 0.3]).tolist()
        if kind in (threshold, equality) and set(names) == {"Relu"}:
            names[-1] = "Tanh"
        networks.append((layers, names))
    return SmoothModel(kind, networks, rng.normal(size=3).tolist(), rng.uniform(-1, 1, n))


def _function(layers: Layers, names: list[str], math: Any) -> Callable[[list[Any]], list[Any]]:
    def forward(x: list[Any]) -> list[Any]:
        values = np.array(x) if math is np else math.vertcat(*x)
        for (weights, bias), name in zip(layers, names, strict=False):
            values = ACTIVATIONS[name](weights @ values + bias, math)
        outputs = layers[-1][0] @ values + layers[-1][1]
        return [outputs[0], outputs[1]]

    return forward
