"""Where a round's starts come from: fresh draws, and variations of the best points so far.

Smooth landscapes like long, soft steps and rugged ones like short, sharp steps. So each start
draws its own, and the ranking picks what suits the model.
"""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine.problem import Problem
from omlt_dca.network.graph import Array

FRESH_STRIDES, FRESH_SOFTNESS = (0.2, 0.9), (0.2, 8.0)
VARIED_STRIDES, VARIED_SOFTNESS = (0.03, 0.6), (0.05, 4.0)
# In few dimensions a draw can land in a narrow basin, and only short, sharp steps stay there.
CAREFUL_VARIABLES, CAREFUL_STRIDES = 8, (0.01, 0.2)
# Slack rows let a start cross infeasible ground, and stiff ones keep it from being lured there.
STIFFNESS = 2.0, 300.0


@dataclass(frozen=True)
class Starts:
    """Points, one in each column, and how the scout begins with each."""

    points: Array
    stride: Array  # the step length, as a share of the box
    softness: Array  # the width of a ReLU's slope, as a share of the neuron's spread
    stiffness: Array  # of the rows in the augmented Lagrangian

    def keep_near(self, z: Array, stride: float) -> None:
        """Make the first start z, where that is not NaN, and let it stay in its basin."""
        self.points[:, 0] = np.where(np.isnan(z), self.points[:, 0], z)
        self.stride[0], self.softness[0], self.stiffness[0] = stride, 0, np.median(self.stiffness)


def draw_starts(problem: Problem, count: int, elites: Array, rng: np.random.Generator) -> Starts:
    low, high = (side[:, None] for side in problem.working)
    ends = 0.499 * problem.model.integer[:, None]  # so that rounding reaches the ends as often
    points = rng.uniform(low - ends, high + ends, (len(low), count))
    strides, softness = (_spread(rng, *span, count) for span in (FRESH_STRIDES, FRESH_SOFTNESS))
    if careful := count // 4 * (len(problem.order.free) <= CAREFUL_VARIABLES):
        strides[-careful:], softness[-careful:] = _spread(rng, *CAREFUL_STRIDES, careful), 0
    varied = count // 2 if elites.shape[1] else 0
    if varied:
        ranks = np.minimum(rng.geometric(0.4, (2, varied)) - 1, elites.shape[1] - 1)
        parent, mate = elites[:, ranks[0]], elites[:, ranks[1]]
        # Mixing two answers carries over the good parts of a model that falls into pieces.
        crossed = rng.random(parent.shape) < 0.5 * rng.integers(2, size=varied)
        redrawn = rng.random(parent.shape) < _spread(rng, min(0.5, 1 / len(low)), 0.5, varied)
        points[:, :varied] = np.where(redrawn, points[:, :varied], np.where(crossed, mate, parent))
        strides[:varied] = _spread(rng, *VARIED_STRIDES, varied)
        softness[:varied] = _spread(rng, *VARIED_SOFTNESS, varied)
    return Starts(problem.clip(points), strides, softness, _spread(rng, *STIFFNESS, count))


def _spread(rng: np.random.Generator, low: float, high: float, count: int) -> Array:
    """Evenly spaced on a log scale and shuffled, so that even a few starts cover the range."""
    return low * (high / low) ** ((rng.permutation(count) + rng.random(count)) / count)
