"""What a layer applies to each of its elements, and all that the engine needs to know of it.

An activation is h = f(a, b, ...), where a is the layer's pre-activation and b, ... are its
*operands*: earlier layers of the same size. Most take none. Every method works element by element,
on arrays of one shape.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Interval = tuple[Any, Any]  # arrays of lower and upper bounds

# An interval is widened by this share of its ends, for the rounding in evaluating f there.
EVALUATION_ERROR = 1e-14


class Activation:
    """The interface. `activations.py` has the instances."""

    # f(c a) = c f(a) for c > 0, so that a change of units passes through it.
    homogeneous = False
    # Strictly, so that h and a have the same minimisers.
    increasing = False

    def evaluate(self, a: Any, *operands: Any) -> Any:
        raise NotImplementedError

    def slopes(self, h: Any, a: Any, *operands: Any) -> tuple[Any, ...]:
        """The derivative by each argument, given the value h."""
        raise NotImplementedError

    def smoothed_slopes(self, sharpness: Any, h: Any, a: Any, *operands: Any) -> tuple[Any, ...]:
        """The slopes that gradient descent follows. They differ only where f has a kink."""
        return self.slopes(h, a, *operands)

    def curvatures(self, h: Any, a: Any, *operands: Any) -> dict[tuple[int, int], Any]:
        """The second derivatives by arguments i <= j, without those that are always 0."""
        raise NotImplementedError

    def interval(self, a: Interval, *operands: Interval) -> Interval:
        """Bounds on h that hold wherever f is defined."""
        return np.full_like(a[0], -np.inf), np.full_like(a[0], np.inf)

    def expression(self, math: Any, a: Any, *operands: Any) -> Any:
        """f as a formula that takes exp, log and so on from `math`: NumPy or ``pyomo.environ``."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Curve(Activation):
    """A function of a alone that is monotone between its `turning_points`."""

    value: Callable[[Any], Any]
    slope: Callable[[Any, Any], Any]  # of (a, h)
    curvature: Callable[[Any, Any], Any] | None  # of (a, h), or None where it is always 0
    formula: Callable[[Any, Any], Any] | None  # of (a, math)
    limits: tuple[float, float] = (-np.inf, np.inf)  # of f at the two ends of its domain
    domain: tuple[float, float] = (-np.inf, np.inf)
    turning_points: tuple[float, ...] = ()
    homogeneous: bool = False
    increasing: bool = False
    # Where it turns from convex to concave or back, or has a pole. A proof draws its tangents by
    # these. With None it has only the constants of `interval`, which are far weaker.
    inflections: tuple[float, ...] | None = None

    def evaluate(self, a: Any, *operands: Any) -> Any:
        return self.value(a)

    def slopes(self, h: Any, a: Any, *operands: Any) -> tuple[Any, ...]:
        return (self.slope(a, h),)

    def curvatures(self, h: Any, a: Any, *operands: Any) -> dict[tuple[int, int], Any]:
        return {} if self.curvature is None else {(0, 0): self.curvature(a, h)}

    def interval(self, a: Interval, *operands: Interval) -> Interval:
        if self.homogeneous:  # exact, and it keeps an infinite end
            return self.value(a[0]), self.value(a[1])
        low, high = (np.clip(end, *self.domain) for end in a)
        points = np.array([low, high, *(np.clip(t, low, high) for t in self.turning_points)])
        with np.errstate(all="ignore"):
            values = self.value(points)
        for end, limit in zip(self.domain, self.limits, strict=True):
            values[points == end] = limit
        return widened(values.min(axis=0), values.max(axis=0))

    def expression(self, math: Any, a: Any, *operands: Any) -> Any:
        assert self.formula is not None, "a ReLU is written as a complementarity pair"
        return self.formula(a, math)


@dataclass(frozen=True, eq=False)
class Rectifier(Curve):
    """max(a, 0), whose kink the engine treats exactly, as a complementarity pair."""

    def smoothed_slopes(self, sharpness: Any, h: Any, a: Any, *operands: Any) -> tuple[Any, ...]:
        """The slope rises from 0 to 1 over a width of 1 / sharpness around the kink.

        That hides the landscape's ripples from the gradient, and leaves its trend.
        """
        slope = a * sharpness
        slope += 0.5
        return (slope.clip(0, 1, out=slope),)


@dataclass(frozen=True, eq=False)
class Wave(Curve):
    """A sine or a cosine, whose one turning point is a maximum. They repeat every 2 pi."""

    def interval(self, a: Interval, *operands: Interval) -> Interval:
        def reaches(phase: float) -> Any:
            first, last = ((end - phase) / (2 * np.pi) for end in widened(*a))
            return np.ceil(first - EVALUATION_ERROR) <= last + EVALUATION_ERROR

        (peak,) = self.turning_points
        with np.errstate(invalid="ignore"):
            ends = self.value(np.array(a))
            low, high = widened(ends.min(axis=0), ends.max(axis=0))
        return np.where(reaches(peak + np.pi), -1, low), np.where(reaches(peak), 1, high)


@dataclass(frozen=True, eq=False)
class Hyperbola(Curve):
    """A function with a pole at 0, that is monotone on either side."""

    def interval(self, a: Interval, *operands: Interval) -> Interval:
        with np.errstate(all="ignore"):  # an end at the pole is approached from inside
            ends = self.value(np.array([a[0] + 0.0, np.where(a[1] == 0, -0.0, a[1])]))
        low, high = widened(ends.min(axis=0), ends.max(axis=0))
        across = (a[0] < 0) & (a[1] > 0)
        return np.where(across, -np.inf, low), np.where(across, np.inf, high)


class Product(Activation):
    """h = a b."""

    homogeneous = True  # in each argument

    def evaluate(self, a: Any, *operands: Any) -> Any:
        return a * operands[0]

    def slopes(self, h: Any, a: Any, *operands: Any) -> tuple[Any, ...]:
        return operands[0], a

    def curvatures(self, h: Any, a: Any, *operands: Any) -> dict[tuple[int, int], Any]:
        return {(0, 1): np.ones_like(a)}

    def interval(self, a: Interval, *operands: Interval) -> Interval:
        with np.errstate(all="ignore"):
            corners = np.array([one * other for one in a for other in operands[0]])
        corners[np.isnan(corners)] = 0  # 0 times an open side
        return widened(corners.min(axis=0), corners.max(axis=0))

    def expression(self, math: Any, a: Any, *operands: Any) -> Any:
        return a * operands[0]


def widened(low: Any, high: Any) -> Interval:
    """The interval rounded outwards. An end that overflowed, or is NaN, opens."""
    with np.errstate(invalid="ignore"):
        low, high = low - EVALUATION_ERROR * abs(low), high + EVALUATION_ERROR * abs(high)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
