"""Exact projection onto the unit cube cut by one row. Each point is a column."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.network.graph import Array


@dataclass(frozen=True)
class Slab:
    """0 <= u <= 1 and  low <= weights'u <= high.  All-zero weights leave the cube."""

    weights: Array
    low: float = -np.inf
    high: float = np.inf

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
