"""Where a round's starts come from: fresh draws, and variations of the best points so far.

Smooth landscapes like long, soft steps and rugged ones like short, sharp steps. So each start
draws its own, and the ranking picks what suits the model.
"""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.network.graph import Array

FRESH_STRIDES, FRESH_SOFTNESS = (0.2, 1.2), (0.2, 8.0)
VARIED_STRIDES, VARIED_SOFTNESS = (0.03, 0.6), (0.05, 4.0)
SAMPLE_STRIDES = 0.05, 0.4
# Slack rows let a start cross infeasible ground, and stiff ones keep it from being lured there.
STIFFNESS = 2.0, 300.0
# Samples come from a box this many times as wide, and so often land on faces and corners: a
# network extrapolates most wildly there.
WIDENING = 1.0, 12.0
# Uniform draws of many inputs can all look alike to a network, as grey noise does to a classifier,
# and leave it flat. Its kinks then lie more than this many spreads away.
FAR_KINKS = 4.0
# So the slopes widen to these shares of that distance, and every other start leans to one end of
# the box, by a power in this span.
FAR_SOFTNESS, LEANING = (0.5, 3.0), (0.05, 20.0)


@dataclass(frozen=True)
class Starts:
    """Points, one in each column, and how the scout begins with each."""

    points: Array
    stride: Array  # the step length, as a share of the box
    softness: Array  # the width of a ReLU's slope, as a share of the neuron's spread
    stiffness: Array  # of the rows in the augmented Lagrangian

    def keep_near(self, points: Array, stride: float) -> None:
        """Put these in the last places, where they are not NaN, to stay in their basins."""
        last = slice(-points.shape[1], None)
        self.points[:, last] = np.where(np.isnan(points), self.points[:, last], points)
        self.stride[last], self.softness[last], self.stiffness[last] = stride, 0, STIFFNESS[1] / 3


def draw_starts(problem: Problem, count: int, elites: Array, rng: np.random.Generator) -> Starts:
    low, high = (side[:, None] for side in problem.working)
    ends = 0.499 * problem.model.integer[:, None]  # so that rounding reaches the ends as often
    points = rng.uniform(low - ends, high + ends, (len(low), count))
    strides, softness = (_spread(rng, span, count) for span in (FRESH_STRIDES, FRESH_SOFTNESS))
    widening = 1.0
    if (distance := problem.kink_distance) > FAR_KINKS:
        shares = rng.random((len(low), count // 2)) ** _spread(rng, LEANING, count // 2)
        points[:, 1::2] = low + (high - low) * shares
        softness, widening = distance * _spread(rng, FAR_SOFTNESS, count), distance / 2
    varied = 3 * count // 8 if elites.size else 0
    if varied:
        ranks = np.minimum(rng.geometric(0.4, (2, varied)) - 1, elites.shape[1] - 1)
        parent, mate = elites[:, ranks[0]], elites[:, ranks[1]]
        # Mixing two answers carries over the good parts of a model that falls into pieces.
        crossed = rng.random(parent.shape) < 0.5 * rng.integers(2, size=varied)
        redrawn = rng.random(parent.shape) < _spread(rng, (min(0.5, 1 / len(low)), 0.5), varied)
        points[:, :varied] = np.where(redrawn, points[:, :varied], np.where(crossed, mate, parent))
        strides[:varied] = _spread(rng, VARIED_STRIDES, varied)
        softness[:varied] = widening * _spread(rng, VARIED_SOFTNESS, varied)
    return Starts(problem.clip(points), strides, softness, _spread(rng, STIFFNESS, count))


def draw_samples(problem: Problem, count: int, rng: np.random.Generator) -> Starts:
    """Points that may lie outside the box, for the scout to project."""
    low, high = (side[:, None] for side in problem.working)
    offsets = rng.uniform(-0.5, 0.5, (len(low), count)) * _spread(rng, WIDENING, count)
    strides, stiffness = (_spread(rng, span, count) for span in (SAMPLE_STRIDES, STIFFNESS))
    points = (low + high) / 2 + (high - low) * offsets
    return Starts(points, strides, np.zeros(count), stiffness)


def _spread(rng: np.random.Generator, span: tuple[float, float], count: int) -> Array:
    """Evenly spaced on a log scale and shuffled, so that even a few starts cover the span."""
    return span[0] * (span[1] / span[0]) ** ((rng.permutation(count) + rng.random(count)) / count)
