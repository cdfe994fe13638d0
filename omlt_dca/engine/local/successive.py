"""Descend by successive LPs on tangent planes, with the host kept sparse and its basis warm.

Every step is taken. Each input of a network has a box of its own, which shrinks where the input
turns back, as it does at a kink, and grows where the input presses on.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.simplex import WarmSimplex
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.local.tangent_program import PENALTY, TangentProgram, within
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Step
from omlt_dca.network.graph import Array

MOST_STEPS = 40
# The first step from a point that is thought to be near an optimum, as a share of the box.
REACH = 0.3
# The factors on an input's box when it turns back, when it presses on, and otherwise.
TURNED, PRESSED, ELSE = 0.45, 1.3, 0.7


@dataclass(frozen=True)
class Descent:
    """Where a descent ended. x meets the host's rows, but may miss the true responses."""

    x: Array
    found: Candidate | None  # the best feasible point on the way


class SuccessiveLps:
    """Serves one task, in which each LP starts from the last one's basis."""

    def __init__(self, planes: TangentProgram, context: Context) -> None:
        self.planes, self.problem, self.context = planes, planes.problem, context
        self.lp = WarmSimplex(context)

    def relax(self, z: Array, width: float) -> Array | None:
        """Variables that suit the host with fractional integers, and in any cell.

        The first planes are smoothed over `width`.
        """
        model, end = self.problem.model, None
        steps = self._steps(z, np.array([model.lower, model.upper]), 1.0, width)
        for x, value, change in islice(steps, MOST_STEPS // 3):
            end = x[: len(z)]
            if change <= 10 * self.problem.resolution(value):
                break
        return end

    def descend(
        self, z: Array, reach: float = 1.0, target: float = np.inf, width: float = 0.0
    ) -> Descent | None:
        """From z, in its cell and with its integers held. None if the host then has no point.

        It gives up once it cannot hope to get below `target`.
        """
        problem, model, x, best = self.problem, self.problem.model, None, None
        z = problem.clip(np.where(model.integer, np.rint(z), z))
        bounds = np.where(model.integer, z, problem.cell(z))
        bounds = np.where(model.tree_outputs, [model.lower, model.upper], bounds)
        for x, value, change in self._steps(z.clip(*bounds), bounds, reach, width):
            z, slack = problem.clip(x[: len(z)]), x[self.planes.slacks].sum()
            self.context.log.record(Step("planes", z, value - PENALTY * slack, value, 0.0, 0.0))
            point = offer(problem, self.context, problem.completed(z))
            best = point if point and (best is None or point.cost < best.cost) else best
            settled = change <= problem.resolution(value) / 30 and (point or slack)
            if settled or value - 3 * change > target:
                break
        if x is not None and best is None and not slack and value < target:
            best = walk(problem, z, self.context)  # it meets exactly what the planes nearly met
        return None if x is None else Descent(x[: self.planes.host.width], best)

    def _steps(
        self, z: Array, bounds: Array, reach: float, width: float
    ) -> Iterator[tuple[Array, float, float]]:
        """Each LP's solution, its cost with the slacks', and by how much that changed."""
        planes, (low, high), n = self.planes, self.problem.working, len(z)
        moving = self.problem.model.network_inputs & (bounds[0] < bounds[1])
        span = np.where(moving, np.maximum(high - low, tolerances.SAME_POINT), np.inf)
        radius, last, before = np.full(n, reach), np.zeros(n), np.inf
        for step in range(MOST_STEPS):
            self.context.charge(planes.work)
            length = radius[moving].mean() if moving.any() else reach * TURNED**step
            program = planes.at(z, length, width * 0.5**step * (step < 5))
            x = self.lp.solve(
                within(program, *np.clip([z - radius * span, z + radius * span], *bounds))
            )
            if x is None and not step:  # the box may hold no point of the host
                x = self.lp.solve(within(program, *bounds))
            if x is None:
                return
            value = planes.cost(x) + PENALTY * x[planes.slacks].sum()
            yield x, value, abs(value - before)
            move, z, before = (x[:n] - z) / span, x[:n].clip(*bounds), value
            if not (move.any() or self.problem.model.n_residuals or (width and step < 5)):
                return
            pressed = (abs(move) > 0.99 * radius) & (move * last >= 0)
            growth = np.where(pressed, PRESSED - step / MOST_STEPS, ELSE)
            radius, last = radius * np.where(move * last < 0, TURNED, growth), move
