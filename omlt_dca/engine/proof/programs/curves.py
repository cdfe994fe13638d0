"""Cutting planes for the smooth neurons h = f(a) of a program, such as the terms of a convex row.

Each cut is a line of f's envelope, so it holds on the whole box. Where f is convex the lower lines
are its tangents, and close in on it without end. Elsewhere they end at the envelope.
"""

from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Program, picks, widened
from omlt_dca.engine.problem.implied_bounds import Propagator
from omlt_dca.network.activation import Curve
from omlt_dca.network.activations import ACTIVATIONS
from omlt_dca.network.bounds import ROUNDING, product_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Box, Matrix
from omlt_dca.network.matrices import scale_rows, stack_rows, to_dense
from omlt_dca.network.relaxation.tangents import bisect, envelope_of


class Curves:
    """One smooth layer. `h` are its columns, `inputs` bounds each a, and `outputs` each h."""

    def __init__(self, function: Curve, h: Array, a: Affine, inputs: Box, outputs: Box) -> None:
        self.envelope, self.h, self.a = envelope_of(function), h, a
        low, high = np.clip(inputs, *function.domain)
        if function.increasing:  # a limit on a norm is one on the squares within it
            low = bisect(high, low, lambda a: function.value(a) < outputs[0], 50)
            high = bisect(low, high, lambda a: function.value(a) > outputs[1], 50)
        self.low, self.high, self.table = low, high, self.envelope.fit(low, high)
        self.range = function.interval((low, high))

    def cuts(self, x: Array, share: float) -> tuple[Matrix, Array]:
        """``rows @ x <= ceilings``, which x misses by more than this share of an h's range."""
        a, (least, most) = self.a(x[: self.a.matrix.shape[1]]), self.range
        p = np.nan_to_num((a - self.low) / (self.high - self.low)).clip(0, 1)
        below, above = (self.envelope.lines(self.table, side, p) for side in (0.0, 1.0))
        signs = np.where(x[self.h] < below.slope * a + below.offset, 1.0, -1.0)
        slope, offset = np.where(signs > 0, below, above)
        missed = signs * (slope * a + offset - x[self.h])
        k = np.flatnonzero(missed > np.maximum(share * (most - least), tolerances.FEASIBLE / 4))
        rows = widened(scale_rows(self.a.matrix[k], (signs * slope)[k]), len(x))
        rounding = ROUNDING * (abs(least) + abs(most) + abs(offset))
        ceilings = rounding - signs * (slope * self.a.offset + offset)
        return rows - picks(self.h[k], len(x), signs[k]), ceilings[k]


def with_curves(
    program: Program, layers: list[tuple[Any, Array, Affine, Box]]
) -> tuple[Program, list[Curves]]:
    """Products are differences of squares, which hides that a sum of them may be convex or concave.

    Such a sum in the cost or a row is tied to new columns: the squares along its eigenvectors.
    """
    square, n = ACTIVATIONS["square"], len(program.cost)
    if squares := [(h, a) for function, h, a, _ in layers if function is square]:
        h = np.concatenate([h for h, _ in squares])
        bias = np.concatenate([a.offset for _, a in squares])
        slopes = stack_rows([widened(a.matrix, n) for _, a in squares])
        sums = stack_rows([program.cost[None], program.rows])[:, h]
        for row in np.intersect1d((sums > 0).nonzero()[0], (sums < 0).nonzero()[0]):
            own, w = sums[[row]].indices, sums[[row]].data
            read = np.unique(slopes[own].indices)
            a = to_dense(slopes[own][:, read])
            values, vectors = np.linalg.eigh(a.T * w @ a)
            if values[0] * values[-1] < -ROUNDING * values @ values:
                continue
            axes = Affine(sparse.csr_array(vectors.T) @ picks(read, n), np.zeros(len(read)))
            ends = product_bounds(axes.matrix, program.lower[:n], program.upper[:n])
            new = len(program.cost) + np.arange(len(read))
            program = program.plus_columns(axes.offset, *square.interval(ends))
            tie, level = np.zeros(len(program.cost)), w @ bias[own] ** 2
            tie[read], tie[new] = -2 * w * bias[own] @ a, -values
            tie[h[own]] += w
            sizes = np.maximum(-program.lower, program.upper)
            rounding = ROUNDING * abs(tie) @ np.where(tie != 0, sizes, 0)
            program = program.plus_rows(tie[None], level - rounding, level + rounding)
            layers = [*layers, (square, new, axes, ends)]
    rows = Affine(sparse.csr_array(program.rows), np.zeros(len(program.row_lower)))
    sides = program.row_lower - tolerances.SOLVER, program.row_upper + tolerances.SOLVER
    box, integer = (program.lower, program.upper), np.zeros(len(program.cost), bool)
    low, high = Propagator(rows, *sides).tighten(box, integer)
    return program, [Curves(f, h, a, ends, (low[h], high[h])) for f, h, a, ends in layers]
