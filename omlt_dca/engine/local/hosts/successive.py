"""Descend by successive LPs over the sparse host, in a trust region on the networks' inputs.

Each step minimises the host's cost with planes in place of the networks: the tangents at the
centre, and earlier ones that do not cut the centre off, which mark the kinks nearby. That is DCA's
proximal step with a box for the quadratic. A step is taken if it lowers the merit

    cost(x) + sum_j mu_j |w_j - f_j(z)|,    with each mu_j a little above its link's multiplier.

If it does not, it leaves its own planes behind, or the box shrinks.
"""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Solution, Status
from omlt_dca.engine.backends.warm import WarmProgram
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.hosts.planes import Planes, elastic_program
from omlt_dca.engine.local.hosts.settings import SUCCESSIVE
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Step
from omlt_dca.network.graph import Array

Bounds = tuple[Array, Array]  # on the elastic program's variables (z, w, s)


@dataclass(frozen=True)
class Descent:
    """Where a descent ended. x = (z, w) meets the host's rows, and w may still miss f(z)."""

    x: Array
    binding: Planes  # those with a multiplier in the last LP
    found: Candidate | None  # if the true networks allow the point


class SuccessiveLps:
    """Keeps the host in HiGHS, so that every LP starts from the last one's basis."""

    def __init__(self, host: Host, context: Context) -> None:
        self.host, self.context = host, context
        self.program = elastic_program(host, SUCCESSIVE.penalty)
        self.lp, self.planes = WarmProgram(self.program), Planes.none(host)
        self.size = host.n + host.n_links
        self.last = Solution(Status.FAILED)

    def add(self, planes: Planes) -> None:
        self.lp.add_cuts(planes.rows(self.host.n_links), planes.lower)
        self.planes += planes

    def keep(self, kept: Array) -> None:
        self.lp.keep_cuts(kept)
        self.planes = self.planes[kept]

    def use(self, planes: Planes) -> None:
        """Put these in the place of all the planes so far."""
        self.keep(np.zeros(len(self.planes), dtype=bool))
        self.add(planes)

    def bounds(self, held: Array | None = None) -> Bounds:
        """The program's own, with the integers relaxed or held at their values in a point."""
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        if held is not None:
            integer = np.flatnonzero(self.host.problem.model.integer)
            lower[integer] = upper[integer] = np.rint(held[integer])
        return lower, upper

    def solve(self, bounds: Bounds) -> Solution:
        self.lp.set_bounds(*bounds)
        found = self.lp.solve(self.context.limits)
        self.last = found if found.status is Status.OPTIMAL else self.last
        return found

    def descend(self, x: Array, steps: int = SUCCESSIVE.steps) -> Descent:
        """From a point x that meets the host's rows, with its integers held."""
        host, x, radius = self.host, x[: self.size], SUCCESSIVE.first_radius
        bounds, binding = self.bounds(held=x), Planes.none(host)
        self.use(binding)
        self._centre_on(x)
        for _ in range(steps):
            found = self.solve(self.trust_region(bounds, x, radius))
            if found.status is not Status.OPTIMAL:
                break
            duals = found.multipliers[len(host.program.row_lower) :]
            binding, trial = self.planes[duals > tolerances.PRICE], found.x[: self.size]
            promised, gained = self._gains(x, found.x, duals)
            if promised <= SUCCESSIVE.tolerance:
                x = min([trial, x], key=lambda point: host.misses(point).max(initial=0))
                break
            length = abs(trial - x)[: host.n][host.inputs].max(initial=0)
            if gained >= SUCCESSIVE.accepted * promised:
                x = trial
                self._centre_on(x)
                self._report(x)
                if gained >= SUCCESSIVE.widening * promised and length > radius / 2:
                    radius *= 2
            else:
                radius = min(radius, length) * SUCCESSIVE.shrinking[not self._cut_off(found.x, x)]
            if radius < SUCCESSIVE.least_radius:
                break
        return Descent(x, binding, self._accepted(x))

    def trust_region(self, bounds: Bounds, x: Array, radius: float) -> Bounds:
        lower, upper, inputs = bounds[0].copy(), bounds[1].copy(), np.flatnonzero(self.host.inputs)
        centre = x[inputs].clip(lower[inputs], upper[inputs])
        lower[inputs] = np.maximum(lower[inputs], centre - radius)
        upper[inputs] = np.minimum(upper[inputs], centre + radius)
        return lower, upper

    def _gains(self, x: Array, solution: Array, duals: Array) -> tuple[float, float]:
        """By how much the merit falls from x to an LP's solution: on the planes, and in truth."""
        host, (trial, slack) = self.host, np.split(solution, [self.size])
        prices = np.bincount(self.planes.links, duals, host.n_links)
        weights = SUCCESSIVE.merit_margin * prices + SUCCESSIVE.least_weight
        fall = host.program.value(x) + weights @ host.misses(x) - host.program.value(trial)
        return fall - weights @ slack, fall - weights @ host.misses(trial)

    def _centre_on(self, x: Array) -> None:
        """Drop the planes that cut the point off, and add its tangents where none touches yet."""
        host, z = self.host, x[: self.host.n]
        room = self.planes.room(host.lifted(z))
        touching = self.planes[abs(room) <= tolerances.FEASIBLE]
        self.keep(room >= -tolerances.FEASIBLE)
        below, above = host.pressed_down.copy(), host.pressed_up.copy()
        below[touching.links[touching.sides > 0]] = False
        above[touching.links[touching.sides < 0]] = False
        self.add(Planes.touching(host, z, below, above))

    def _cut_off(self, solution: Array, x: Array) -> bool:
        """Add the planes that cut a rejected solution off, but not the centre. True if all do."""
        host, (trial, slack) = self.host, np.split(solution, [self.size])
        excess = host.network.forward(trial[: host.n]) - trial[host.n :]
        missed = host.misses(trial) > slack + tolerances.FEASIBLE
        planes = Planes.touching(
            host, trial[: host.n], missed & (excess > 0), missed & (excess < 0)
        )
        fitting = planes.room(host.lifted(x[: host.n])) >= -tolerances.FEASIBLE
        self.add(planes[fitting])
        return bool(len(fitting) and fitting.all())

    def _report(self, x: Array) -> None:
        z, cost = self._point(x), self.host.program.value(x) + self.host.offset
        offer(self.host.problem, self.context, z)  # time may run out before the descent ends
        self.context.log.record(Step("planes", z, cost, cost, 0.0, 0.0))

    def _accepted(self, x: Array) -> Candidate | None:
        problem, z = self.host.problem, self._point(x)
        found = offer(problem, self.context, z)
        if found is None and self.host.misses(x).max(initial=0) <= SUCCESSIVE.nearly_met:
            return walk(problem, z, self.context)
        return found

    def _point(self, x: Array) -> Array:
        problem, z = self.host.problem, x[: self.host.n]
        return problem.clip(np.where(problem.model.integer, np.rint(z), z))
