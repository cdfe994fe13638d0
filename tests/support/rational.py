"""An exact solver for networks of two free inputs: every region, in rational arithmetic."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from tests.support.problems import Layers

Row = tuple[np.ndarray, float | None, float | None]  # weights on (inputs, outputs), and its sides
exact = np.vectorize(Fraction, otypes=[object])


def columns(layers: Layers, x: np.ndarray) -> np.ndarray:
    """The inputs and the outputs at a point, as fractions."""
    h = x = exact(x)
    for k, (weights, bias) in enumerate(layers, 1):
        h = exact(weights) @ h + exact(bias)
        h = np.maximum(h, 0) if k < len(layers) else h
    return np.concatenate([x, h])


def minimum(
    layers: Layers,
    lower: np.ndarray,
    upper: np.ndarray,
    rows: list[Row],
    cost: np.ndarray,
    penalty: tuple[Row, float] | None = None,
) -> Fraction | None:
    """None if no point is feasible. Inputs beyond the first two are held at their lower bounds.

    `penalty` is one more row, and the price of each unit by which it is missed.
    """
    low, high = exact(lower), exact(upper)
    sides = [(low[0], low[1]), (high[0], low[1]), (high[0], high[1]), (low[0], high[1])]
    # An affine function is its weights on (x0, x1, 1).
    inputs = np.array([[1, 0, 0], [0, 1, 0], *([0, 0, held] for held in low[2:])], dtype=object)
    values = []
    square = [np.array([*corner, 1], dtype=object) for corner in sides]
    for polygon, outputs in _regions(square, inputs, [(exact(w), exact(b)) for w, b in layers]):
        functions = np.vstack([inputs, outputs])
        for weights, floor, ceiling in rows:
            line = exact(weights) @ functions
            for sign, side in ((1, floor), (-1, ceiling)):
                if side is not None:
                    polygon = _clip(polygon, sign * (line - [0, 0, Fraction(side)]))
        line = exact(cost) @ functions
        if penalty is None:
            values += [line @ corner for corner in polygon]
            continue
        (weights, floor, ceiling), price = penalty
        for sign, side in ((-1, floor), (1, ceiling)):
            if side is not None:
                miss = sign * (exact(weights) @ functions - [0, 0, Fraction(side)])
                paid = line + Fraction(price) * miss
                values += [paid @ corner for corner in _clip(polygon, miss)]
                polygon = _clip(polygon, -miss)
        values += [line @ corner for corner in polygon]
    return min(values, default=None)


def _regions(polygon: list, h: np.ndarray, layers: Layers) -> Iterator[tuple[list, np.ndarray]]:
    a = layers[0][0] @ h
    a[:, 2] += layers[0][1]
    if len(layers) == 1:
        yield polygon, a
        return
    pieces = [(polygon, [])]
    for line in a:
        split = []
        for piece, outputs in pieces:
            heights = [line @ corner for corner in piece]
            if max(heights) > 0:
                split.append((_clip(piece, line), [*outputs, line]))
            if min(heights) < 0 or max(heights) <= 0:
                split.append((_clip(piece, -line), [*outputs, 0 * line]))
        pieces = split
    for piece, outputs in pieces:
        yield from _regions(piece, np.array(outputs), layers[1:])


def _clip(polygon: list, line: np.ndarray) -> list:
    """The part of a convex polygon where the function is at least 0."""
    heights, kept = [line @ corner for corner in polygon], []
    for k, (corner, height) in enumerate(zip(polygon, heights, strict=True)):
        if height * heights[k - 1] < 0:
            kept.append(corner + (polygon[k - 1] - corner) * (height / (height - heights[k - 1])))
        if height >= 0:
            kept.append(corner)
    return kept
