"""Find good basins cheaply: projected Adam on many starts at once, in float32.

Equalities that define variables hold by simulation, and totals by projection. Every other row
enters through an augmented Lagrangian, with multipliers of its own for each start.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.engine.journal import Journal
from omlt_dca.engine.problem import Problem
from omlt_dca.engine.projection import Projection
from omlt_dca.engine.simulation import Simulation
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import SMALL_MATRIX

MEMORY = 0.99
# The slopes are exact for the last part of a run, from this share of its steps on.
SHARP_FROM = 0.85
FIRST_STIFFNESS, LAST_STIFFNESS = 1.0, 100.0
MULTIPLIER_RATE = 0.1
# A defined variable may stray this many box widths beyond its bounds before it is cut off.
STRAY = 100.0
# With no cost to trade against, aim this far inside each inequality.
INSIDE = 1e-3


@dataclass(frozen=True)
class Swarm:
    """One column for each start."""

    x: Array  # the free variables
    stride: Array  # the first step length, as a share of the box
    softness: Array  # the first width of a ReLU's slope, as a share of the neuron's spread
    multipliers: Array
    merit: Array

    def keep(self, chosen: Any) -> "Swarm":
        return Swarm(*(part[..., chosen] for part in vars(self).values()))


@dataclass(frozen=True)
class Schedule:
    steps: int
    momentum: float
    decay: float  # the step shrinks with this power of a cosine


class Scout:
    def __init__(self, problem: Problem) -> None:
        model, (lower, upper), (low, high) = problem.model, problem.box, problem.working
        self.problem, self.project = problem, Projection(problem)
        stray = STRAY * np.maximum(high - low, 1)
        self.simulation = Simulation(model, problem.order, low - stray, high + stray, np.float32)
        self.free = self.simulation.free
        self.width = (high - low)[self.free, None].astype(np.float32)

        defining = [row for s in problem.order.steps if not isinstance(s, int) for row, _ in s]
        rows = np.setdiff1d(np.arange(len(model.row_lower)), np.r_[defining, self.project.rows])
        defined = np.setdiff1d(np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)), self.free)
        self.first_row = 1 + model.n_residuals
        signals = model.signals.rows(np.r_[: self.first_row, self.first_row + rows])
        own = sparse.eye_array(model.n_variables, model.n_columns, format="csr")[defined]
        matrix = sparse.vstack([signals.matrix, own], format="csr").astype(np.float32)
        self.read = np.unique(matrix.indices)
        matrix = matrix[:, self.read]
        small = matrix.shape[0] * matrix.shape[1] <= SMALL_MATRIX
        self.matrix = matrix.toarray() if small else matrix
        self.transpose = self.matrix.T
        floor = np.r_[model.row_lower[rows], lower[defined]]
        ceiling = np.r_[model.row_upper[rows], upper[defined]]
        inside = 0 if problem.has_cost else np.clip((ceiling - floor) / 2, 0, INSIDE)
        self.offset, self.floor, self.ceiling = (
            np.clip(part, -1e30, 1e30).astype(np.float32)[:, None]
            for part in (np.r_[signals.offset, 0 * defined], floor + inside, ceiling - inside)
        )

    def swarm(self, points: Array, stride: Array, softness: Array) -> Swarm:
        count = points.shape[1]
        multipliers = np.zeros((len(self.floor), count), np.float32)
        x, stride, softness = (a.astype(np.float32) for a in (points[self.free], stride, softness))
        return Swarm(x, stride, softness, multipliers, np.full(count, np.inf))

    def points(self, swarm: Swarm) -> Array:
        """All the variables of each start."""
        z = self.simulation.forward(swarm.x)[: self.problem.model.n_variables]
        return self.problem.clip(np.nan_to_num(z).astype(float))

    def run(
        self, swarm: Swarm, schedule: Schedule, journal: Journal, frozen: Array | None = None
    ) -> Swarm:
        """Descend with a step that decays to nothing. At the deadline, stop where it stands."""
        x, multipliers = np.ascontiguousarray(swarm.x), swarm.multipliers.copy()
        width = self.width if frozen is None else self.width * ~frozen[self.free, None]
        reach = width * swarm.stride
        mean, square = np.zeros_like(x), np.zeros_like(x)
        push = np.zeros((len(self.project.rows), x.shape[1]), np.float32)
        x, _ = self.project(x, np.broadcast_to(width, x.shape), push)
        for step in range(schedule.steps):
            if journal.remaining() <= 0:
                break
            done = step / schedule.steps
            stiffness = FIRST_STIFFNESS * (LAST_STIFFNESS / FIRST_STIFFNESS) ** done
            sharpness = 1 / (swarm.softness * max(0, 1 - done / SHARP_FROM) ** 2 + 1e-9)
            gradient = self.project.tangent(self._gradient(x, multipliers, stiffness, sharpness))
            mean += (gradient - mean) * max(1 - schedule.momentum, 1 / (step + 1))
            square += (gradient * gradient - square) * max(1 - MEMORY, 1 / (step + 1))
            decay = ((1 + math.cos(math.pi * done)) / 2) ** schedule.decay
            metric = reach * decay / (np.sqrt(square) + 1e-12)
            x, push = self.project(x - metric * mean, metric, push)
        return replace(swarm, x=x, multipliers=multipliers, merit=self._merit(x, multipliers))

    def _signals(self, state: Array) -> Array:
        return self.matrix @ state[self.read] + self.offset

    def _gradient(self, x: Array, multipliers: Array, stiffness: float, sharpness: Array) -> Array:
        """Of the augmented Lagrangian. It moves the multipliers a little, in place."""
        state, slopes = self.simulation.run(x, sharpness)
        weights = self._signals(state)
        weights[0] = 1
        if len(multipliers):
            shifted = weights[self.first_row :] + multipliers / stiffness
            force = stiffness * (
                shifted - np.minimum(np.maximum(shifted, self.floor), self.ceiling)
            )
            multipliers += MULTIPLIER_RATE * (force - multipliers)
            weights[self.first_row :] = force
        seed = np.zeros_like(state)
        seed[self.read] = self.transpose @ weights
        return self.simulation.backward(slopes, seed)

    def _merit(self, x: Array, multipliers: Array) -> Array:
        """The cost, plus what mending the missed rows is likely to add."""
        signals = self._signals(self.simulation.forward(x)).astype(float)
        rows = signals[self.first_row :]
        missed = abs(rows - np.clip(rows, self.floor, self.ceiling))
        merit = self.problem.model.cost(signals) + ((1 + abs(multipliers)) * missed).sum(axis=0)
        return np.where(np.isfinite(merit), merit, np.inf)
