"""Batched projected gradient: Adam in float32 with a cosine decay, restarted until time is up.

It shares no code with dca's own gradient search, so that a flaw in one cannot flatter the other.
"""

import itertools
import math

import numpy as np

from omlt_dca.compare.course import Course
from omlt_dca.compare.peers.landscape import Landscape
from omlt_dca.network.graph import Array

# (starts, steps, rate in box widths, momentum). Short runs come first, for an early answer. In
# sweeps over the benchmark's networks, rates near the box's whole width found the best basins, as
# annealing would, and wide inputs liked less momentum. None won everywhere, so they take turns.
_OPENING = (8, 40, 0.3, 0.7), (16, 300, 1.0, 0.7), (32, 300, 0.6, 0.9), (128, 150, 0.1, 0.9)
_CYCLE = (
    (32, 1000, 1.5, 0.7),
    (512, 200, 0.1, 0.9),
    (64, 1000, 0.6, 0.9),
    (16, 3000, 3.0, 0.7),
    (256, 300, 1.0, 0.8),
    (32, 3000, 0.6, 0.7),
)
# The runs' best points go on with smaller rates, since one decay stops short of the vertex.
_POLISH_RATES = 1e-2, 3e-4, 1e-5
_POLISHED = 4
_MEMORY = 0.99  # Adam's second beta
_FLOOR = 1e-3  # of a start's mean scale: keeps the projection's metric within float32's reach
_TINY = 1e-15  # added to gradients, whose averages would otherwise decay into slow denormals


def descend(course: Course) -> str:
    search = _Search(course, Landscape(course.referee))
    course.start(course.referee.model, search.landscape.inputs)
    runs = 0
    for starts, steps, rate, momentum in itertools.chain(_OPENING, itertools.cycle(_CYCLE)):
        if runs and course.elapsed() >= course.rules.time_limit:
            break
        runs += 1
        points = search.run(search.draw(starts), steps, rate, momentum)
        if runs > len(_OPENING):  # hop from the best point so far to the basins around it
            points = np.hstack([points, search.run(search.near_best(32), steps // 2, rate / 5)])
        for small in _POLISH_RATES:
            points = search.run(points, steps // 2, small)
    return f"{runs} restart(s)."


class _Search:
    def __init__(self, course: Course, landscape: Landscape) -> None:
        self.course, self.landscape, self.slab = course, landscape, landscape.slab
        self.rng = np.random.default_rng(course.rules.seed)
        self.best, self.best_cost = np.full((len(landscape.inputs), 1), 0.5), math.inf

    def draw(self, count: int) -> Array:
        """Uniform points, and for every other one a wider draw that lands on the box's faces."""
        points = self.rng.random((len(self.best), count), dtype=np.float32)
        points[:, ::2] = 2 * points[:, ::2] - 0.5
        return self.slab.project(points)

    def near_best(self, count: int) -> Array:
        noise = self.rng.normal(size=(len(self.best), count)) * np.geomspace(0.02, 0.6, count)
        return self.slab.project((self.best + noise).astype(np.float32))

    def run(self, points: Array, steps: int, rate: float, momentum: float = 0.9) -> Array:
        """One decay, which speeds up if it would outlast the limit. Returns the best few points."""
        began = self.course.elapsed()
        left = self.course.rules.time_limit - began
        if left <= 0 and self.best_cost < math.inf:
            return points
        mean, square = np.zeros_like(points), np.zeros_like(points)
        kept, kept_costs, due = points.copy(), np.full(points.shape[1], np.inf), 1
        for step in itertools.count(1):
            costs, gradient = self.landscape.evaluate(points)
            better = costs < kept_costs
            np.copyto(kept, points, where=better)
            np.copyto(kept_costs, costs, where=better)
            late = (self.course.elapsed() - began) / left if left > 0 else 1.0
            phase = max(step / steps, late)
            if step == due or phase >= 1:
                self._hand_in(kept[:, [kept_costs.argmin()]])
                due += min(step, 25)
            if phase >= 1:
                break
            gradient = self.slab.tangent(points, gradient) + _TINY
            mean += (1 - momentum) * (gradient - mean)
            square += (1 - _MEMORY) * (gradient * gradient - square)
            spread = np.sqrt(square)
            spread += _FLOOR * spread.mean(axis=0)
            bias = math.sqrt(1 - _MEMORY**step) / (1 - momentum**step)
            scales = rate * bias * (1 + math.cos(math.pi * phase)) / 2 / spread
            # Projecting in Adam's own metric keeps the true optima as the fixed points.
            points = self.slab.project(points - scales * mean, scales)
        return kept[:, np.argsort(kept_costs)[:_POLISHED]]

    def _hand_in(self, point: Array) -> None:
        point = self.slab.project(point.astype(float))
        cost = float(self.landscape.evaluate(point)[0][0])
        if cost < self.best_cost:
            self.best, self.best_cost = point, cost
            self.course.offer(self.landscape.lower + self.landscape.width * point[:, 0])
