"""The model as projected gradient sees it: a function on the unit cube, cut by one row.

Each point is a column.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from omlt_dca.compare.referee import Referee
from omlt_dca.compare.rules import NotApplicable
from omlt_dca.network.graph import Array, Layer


@dataclass(frozen=True)
class Slab:
    """0 <= u <= 1 and  low <= weights'u <= high.  All-zero weights leave the cube."""

    weights: Array
    low: float
    high: float

    def project(self, points: Array, scales: Array | None = None) -> Array:
        """Minimise sum((u - point)^2 / scales), so that u = clip(point - t scales weights)."""
        nearest = np.clip(points, 0, 1)
        used = np.flatnonzero(self.weights)
        if not len(used):
            return nearest
        weights, start = self.weights[used, None].astype(points.dtype), points[used]
        speed = weights * (np.ones_like(start) if scales is None else scales[used])
        target = np.clip((weights * nearest[used]).sum(axis=0), self.low, self.high)
        nearest[used] = np.clip(start - _multiplier(start, speed, weights, target) * speed, 0, 1)
        return nearest

    def tangent(self, points: Array, gradient: Array) -> Array:
        """Remove the part that an equality's multiplier absorbs: it would drown Adam's scales."""
        if self.low != self.high:
            return gradient
        weights = self.weights[:, None].astype(points.dtype)
        free = weights * ((points > 0) & (points < 1))
        norms = (free * free).sum(axis=0)
        return gradient - weights * ((free * gradient).sum(axis=0) / np.where(norms, norms, 1))


def _multiplier(start: Array, speed: Array, weights: Array, target: Array) -> Array:
    """The row's value falls with t, linearly between the knots at which a u meets 0 or 1."""
    ends = start / speed, (start - 1) / speed
    knots = np.vstack([np.minimum(*ends), np.maximum(*ends)])
    order, columns = np.argsort(knots, axis=0), np.arange(start.shape[1])
    knots = knots[order, columns].astype(float)  # the sums below cancel too much for float32
    slopes = np.vstack([weights * speed, -weights * speed])[order, columns].cumsum(0, dtype=float)
    fallen = np.zeros_like(knots)
    np.cumsum(slopes[:-1] * np.diff(knots, axis=0), axis=0, out=fallen[1:])
    needed = np.maximum(weights, 0).sum(dtype=float) - target
    piece = np.clip((fallen < needed).sum(axis=0) - 1, 0, len(knots) - 2), columns
    rest = (needed - fallen[piece]) / np.where(slopes[piece] > 0, slopes[piece], np.inf)
    return (knots[piece] + rest).astype(start.dtype)


class Landscape:
    """The block's inputs are  lower + width u.  Costs are minimised, and lack their constant."""

    def __init__(self, referee: Referee) -> None:
        if len(referee.blocks) != 1 or referee.parts.pairs:
            raise NotApplicable("It takes one network, and no Complementarity components.")
        block = referee.blocks[0]
        network, self.inputs = block._outlined.network, list(block.inputs.values())
        if not network.piecewise_linear:
            raise NotApplicable("It takes only piecewise-linear networks.")
        if any(referee.bounds[id(v)] != (-math.inf, math.inf) for v in referee.derived):
            raise NotApplicable("It cannot hold bounds on the outputs.")
        self.lower, upper = np.array([referee.bounds[id(v)] for v in self.inputs]).T
        self.width = upper - self.lower
        if not np.isfinite(self.width).all() or any(v.is_integer() for v in self.inputs):
            raise NotApplicable("It needs continuous inputs with finite bounds.")
        for variable in self.inputs:
            variable.unfix()  # the referee keeps its equal bounds
        self.slab = self._read_rows(referee.parts.rows)

        factors, offsets = _scaling(block.scale_input, self.inputs)
        self._stretch = (factors * self.width)[:, None]
        self._shift = (factors * self.lower + offsets)[:, None]
        objective, outputs = referee.parts.objective, list(block.outputs.values())
        cost = 0 if objective is None else referee.parts.sign * objective.expr
        weights = _linear(cost, self.inputs + outputs, "the objective")[0]
        self._direct = (weights[: len(self.inputs)] * self.width)[:, None]
        scaled = list(block.scaled_outputs.values())
        seed = weights[len(self.inputs) :] * _scaling(block.scale_output, scaled)[0]
        last = network.layers[-1]
        folded = Layer(tuple((s, (seed @ m)[None]) for s, m in last.terms), np.zeros(1))
        self._exact = [*network.layers[:-1], folded]
        self._single = [
            Layer(
                tuple((source, matrix.astype(np.float32)) for source, matrix in layer.terms),
                layer.bias.astype(np.float32),
                layer.activation,
            )
            for layer in self._exact
        ]

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Each column's cost and gradient, in the precision of `points`."""
        kind = points.dtype
        layers = self._single if kind == np.float32 else self._exact
        stretch, direct = self._stretch.astype(kind), self._direct.astype(kind)
        values = [stretch * points + self._shift.astype(kind)]
        for layer in layers:
            a = layer.affine(values)
            values.append(np.maximum(a, 0, out=a) if layer.activation == "relu" else a)
        pulled = {len(layers): np.ones_like(values[-1])}
        for number, layer in reversed(list(enumerate(layers, 1))):
            if (delta := pulled.pop(number, None)) is None:
                continue
            if layer.activation == "relu":
                delta *= values[number] > 0
            for source, matrix in layer.terms:
                share = matrix.T @ delta
                pulled[source] = pulled[source] + share if source in pulled else share
        gradient = stretch * pulled.get(0, np.zeros_like(points)) + direct
        return values[-1][0] + direct[:, 0] @ points, gradient

    def _read_rows(self, rows: list[Any]) -> Slab:
        forms = [_linear(row.body, self.inputs, f"'{row.name}'") for row in rows]
        weights = forms[0][0] if forms else np.zeros(len(self.inputs))
        if any((other != weights).any() for other, _ in forms):
            raise NotApplicable("It can project onto one row, and the model has several.")
        offsets = [float(weights @ self.lower + constant) for _, constant in forms]
        sides = list(zip(rows, offsets, strict=True))
        low = max((row.lb - at for row, at in sides if row.has_lb()), default=-math.inf)
        high = min((row.ub - at for row, at in sides if row.has_ub()), default=math.inf)
        return Slab(weights * self.width, float(low), float(high))


def _linear(expression: Any, variables: list[Any], name: str) -> tuple[Array, float]:
    repn = generate_standard_repn(expression, quadratic=False)
    if not repn.is_linear():
        raise NotApplicable(f"It needs {name} to be linear.")
    places, weights = {id(v): k for k, v in enumerate(variables)}, np.zeros(len(variables))
    for variable, weight in zip(repn.linear_vars, repn.linear_coefs, strict=True):
        if id(variable) not in places:
            raise NotApplicable(f"It cannot hold '{variable.name}' in {name}.")
        weights[places[id(variable)]] = weight
    return weights, float(repn.constant)


def _scaling(rows: Any, originals: list[Any]) -> Array:
    """The factors and the offsets in the rows  copy == factor original + offset."""
    pairs = zip(rows.values(), originals, strict=True)
    forms = [_linear(row.expr.args[1], [original], "the scaling") for row, original in pairs]
    return np.array([(weights[0], constant) for weights, constant in forms]).T
