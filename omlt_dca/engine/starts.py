"""Where a round's starts come from: fresh draws, and variations of the best points so far."""

import numpy as np

from omlt_dca.engine.problem import Problem
from omlt_dca.network.graph import Array

FRESH_STRIDE = 0.1


def draw_starts(
    problem: Problem, count: int, elites: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points, one in each column, and the scout's first step length for each."""
    low, high = (side[:, None] for side in problem.working)
    ends = 0.499 * problem.model.integer[:, None]  # so that rounding reaches the ends as often
    points = rng.uniform(low - ends, high + ends, (len(low), count))
    strides = FRESH_STRIDE * _log_uniform(rng, 0.3, 2, count)
    varied = count // 2 if elites.shape[1] else 0
    if varied:
        ranks = np.minimum(rng.geometric(0.4, (2, varied)) - 1, elites.shape[1] - 1)
        parent, mate = elites[:, ranks[0]], elites[:, ranks[1]]
        # Mixing two answers carries over the good parts of a model that falls into pieces.
        child = np.where(
            rng.random(parent.shape) < 0.5 * rng.integers(2, size=varied), mate, parent
        )
        share = _log_uniform(rng, min(0.5, 1 / len(low)), 0.5, varied)
        points[:, :varied] = np.where(rng.random(child.shape) < share, points[:, :varied], child)
        strides[:varied] = FRESH_STRIDE * _log_uniform(rng, 0.1, 2, varied)
    return problem.clip(points), strides


def _log_uniform(rng: np.random.Generator, low: float, high: float, count: int) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))
