"""A function of one variable that has a formula for each interval, written without steps.

With cuts t_1 < ... < t_n and a formula f_k between t_k and t_k+1, a continuous function is

    f(u) = sum_k f_k(clip(u, t_k, t_k+1)) - sum_k f(t_k).
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from omlt_dca.importers.tracing.builder import Builder
from omlt_dca.importers.tracing.layout import stacked, unstacked
from omlt_dca.importers.tracing.tensor import Tensor, Value
from omlt_dca.network.graph import Array

# Formulas meet only as well as their float32 constants let them, relative to their arguments.
MEETING_TOLERANCE = 2.0**-22
# Where two formulas are compared: as shares of a finite interval, or distances from its one end.
_SHARES = np.linspace(0, 1, 65)
_DISTANCES = np.concatenate([[0], 2.0 ** np.arange(-16, 48, 0.5)])


class Piece(NamedTuple):
    """`formula` holds between `low` and `high`. It acts on each element of a tensor."""

    low: float
    high: float
    formula: Callable[[Tensor], Value]

    def at(self, points: Array) -> Array:
        builder = Builder([(1,)])
        return builder.finish([self.formula(builder.inputs[0])]).forward(points[None])[0]

    @property
    def affine(self) -> bool:
        result = self.formula(Builder([(1,)]).inputs[0])
        return not isinstance(result, Tensor) or set(result.terms) <= {0}

    def samples(self) -> Array:
        if np.isinf(self.low):
            return self.high - _DISTANCES
        if np.isinf(self.high):
            return self.low + _DISTANCES
        return self.low + _SHARES * (self.high - self.low)


def agree(one: Piece, other: Piece, points: Array) -> bool:
    first, second = one.at(points), other.at(points)
    scale = np.maximum(abs(points), abs(first))
    return bool(np.all(np.isfinite(first) & (abs(first - second) <= MEETING_TOLERANCE * scale)))


def joined(u: Tensor, cases: list[Piece]) -> Tensor:
    """The function at `u`. `cases` cover the line from left to right, and meet at their ends."""
    first, *others = _merged(cases)
    if not others:
        return u.builder.lift(first.formula(u)).broadcast_to(u.shape)
    # A curve must not see the rounding of u - relu(u - t) beyond t, where it may be undefined.
    ramps = [u - case.low for case in others] + ([] if first.affine else [first.high - u])
    above = unstacked(stacked(ramps, 0).activate("relu"), 0)
    clipped = u - above[0] if first.affine else first.high - above.pop()
    total = u.builder.lift(first.formula(clipped))
    for case, start, end in itertools.zip_longest(others, above, above[1:]):
        clipped = (start if end is None else start - end) + case.low
        total = total + case.formula(clipped) - case.at(np.array([case.low]))[0]
    return total


def _merged(cases: list[Piece]) -> list[Piece]:
    """Without the cuts at which one formula serves both sides.

    PyTorch's softplus, for one, turns into the identity where float32 cannot tell the two apart.
    """
    kept = cases[:1]
    for case in cases[1:]:
        last = kept[-1]
        if agree(last, case, case.samples()):
            kept[-1] = last._replace(high=case.high)
        elif agree(case, last, last.samples()):
            kept[-1] = case._replace(low=last.low)
        else:
            kept.append(case)
    return kept
