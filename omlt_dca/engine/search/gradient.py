"""Find good basins cheaply: projected Adam on many starts at once, in float32.

Equalities that define variables hold by simulation, and totals by projection. Every other row
enters through an augmented Lagrangian, with multipliers of its own for each start.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.engine.runtime.events import Journal
from omlt_dca.engine.search.epigraphs import Envelopes
from omlt_dca.engine.search.projection import Projection
from omlt_dca.engine.search.starts import Starts
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import SMALL_MATRIX, scale_columns, stack_rows

MEMORY = 0.99
# Keeps running averages from decaying into subnormal numbers, on which processors crawl.
TRACE = 1e-16
# The slopes are exact for the last part of a run, from this share of its steps on.
SHARP_FROM = 0.85
# The rows' stiffness grows by this factor over a run.
STIFFENING = 20.0
# A row that is still missed by much is a dead end more often than a small debt.
DOUBT = 1000.0
# A stiffness at which a part of the model may trade one row against the cost.
LIGHT = 2.0
MULTIPLIER_RATE = 0.1
# A defined variable may stray this many box widths beyond its bounds before it is cut off.
STRAY = 100.0
# With no cost to trade against, aim this far inside each inequality.
INSIDE = 1e-3


@dataclass(frozen=True)
class Swarm:
    """One column for each start."""

    x: Array  # the free variables
    stride: Array
    softness: Array
    stiffness: Array
    multipliers: Array
    merit: Array  # the cost, and what mending the soft rows is likely to add
    missed: Array  # the sum of their violations

    def keep(self, chosen: Any) -> "Swarm":
        return Swarm(*(part[..., chosen] for part in vars(self).values()))

    @staticmethod
    def join(swarms: list["Swarm"]) -> "Swarm":
        return Swarm(*map(np.hstack, zip(*(vars(s).values() for s in swarms), strict=True)))

    def ranking(self) -> list[int]:
        """By turns the best merit, and the best that nearly and that fully meets the rows."""
        keys = self.merit + np.outer([0, DOUBT, DOUBT**3], np.minimum(self.missed, DOUBT))
        orders = list(np.argsort(keys, kind="stable"))
        return list(dict.fromkeys(np.column_stack(orders).ravel().tolist()))


@dataclass(frozen=True)
class Schedule:
    steps: int
    momentum: float
    decay: float  # the step shrinks with this power of a cosine


class Scout:
    """Its signals are the cost, the residuals, the envelopes' pieces, and then the soft rows."""

    def __init__(self, problem: Problem) -> None:
        model, (low, high) = problem.model, problem.working
        self.problem, self.envelopes = problem, Envelopes(problem)
        self.project = Projection(problem, self.envelopes.rows)
        stray = STRAY * np.maximum(high - low, 1)
        self.simulation = Simulation(model, problem.order, low - stray, high + stray, np.float32)
        self.free = self.simulation.free
        self.width = _column((high - low)[self.free])

        cost, pieces = model.signals.rows(slice(1 + model.n_residuals)), self.envelopes.pieces
        rows, floor, ceiling = self._soft_rows()
        inside = 0 if problem.has_cost else np.clip((ceiling - floor) / 2, 0, INSIDE)
        self.floor, self.ceiling = _column(floor + inside), _column(ceiling - inside)
        self.pieces = slice(len(cost.offset), len(cost.offset) + len(pieces.offset))
        self.soft = slice(self.pieces.stop, None)
        parts = [scale_columns(cost.matrix, self.envelopes.others), pieces.matrix, rows.matrix]
        matrix = stack_rows(parts).astype(np.float32)
        self.read = np.unique(matrix.indices)
        matrix = matrix[:, self.read]
        small = matrix.shape[0] * matrix.shape[1] <= SMALL_MATRIX
        self.matrix = matrix.toarray() if small else matrix
        self.transpose = self.matrix.T
        self.offset = _column(np.r_[cost.offset, pieces.offset, rows.offset])

    def _soft_rows(self) -> tuple[Affine, Array, Array]:
        """The rows that nothing else keeps, and the bounds of the defined variables."""
        model, (lower, upper), steps = (
            self.problem.model,
            self.problem.box,
            self.problem.order.steps,
        )
        defining = [row for step in steps if not isinstance(step, int) for row, _ in step]
        kept = np.r_[defining, self.project.rows, self.envelopes.rows]
        rest = np.setdiff1d(np.arange(len(model.row_lower)), kept)
        defined = np.setdiff1d(np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)), self.free)
        own = sparse.eye_array(model.n_variables, model.n_columns, format="csr")[defined]
        rows = model.rows.rows(rest)
        return (
            Affine(stack_rows([rows.matrix, own]), np.r_[rows.offset, np.zeros(len(defined))]),
            np.r_[model.row_lower[rest], lower[defined]],
            np.r_[model.row_upper[rest], upper[defined]],
        )

    def swarm(self, starts: Starts) -> Swarm:
        parts = starts.points[self.free], starts.stride, starts.softness, starts.stiffness
        x, stride, softness, stiffness = (part.astype(np.float32) for part in parts)
        multipliers = np.zeros((len(self.floor), len(stride)), np.float32)
        return Swarm(x, stride, softness, stiffness, multipliers, *np.zeros((2, len(stride))))

    def points(self, swarm: Swarm) -> Array:
        """All the variables of each start."""
        z = self.simulation.forward(swarm.x)[: self.problem.model.n_variables]
        return self.problem.clip(np.nan_to_num(z).astype(float))

    def run(
        self, swarm: Swarm, schedule: Schedule, journal: Journal, frozen: Array | None = None
    ) -> Swarm:
        """Descend with a step that decays to nothing. Each start keeps the best point it passed."""
        x, multipliers = np.ascontiguousarray(swarm.x), swarm.multipliers.copy()
        width = self.width if frozen is None else self.width * ~frozen[self.free, None]
        mean, square = np.zeros_like(x), np.zeros_like(x)
        x, push, astray = self._project_anew(x, width)
        push[:] = 0
        best, least = x.copy(), np.full(x.shape[1], np.inf)
        for step in range(schedule.steps):
            if journal.remaining() <= 0:
                break
            done = step / schedule.steps
            sharpness = 1 / (swarm.softness * max(0, 1 - done / SHARP_FROM) ** 2 + 1e-9)
            state, slopes = self.simulation.run(x, sharpness)
            signals = self._signals(state)
            merit = self._rate(signals, multipliers)[0] + DOUBT * astray**2
            np.copyto(best, x, where=merit < least)
            least = np.fmin(least, merit)

            seed = np.zeros(state.shape, state.dtype)
            stiffness = swarm.stiffness * STIFFENING**done
            seed[self.read] = self.transpose @ self._pulls(
                signals, multipliers, stiffness, sharpness
            )
            gradient = self.project.tangent(self.simulation.backward(slopes, seed)) + TRACE
            mean += (gradient - mean) * max(1 - schedule.momentum, 1 / (step + 1))
            square += (gradient * gradient - square) * max(1 - MEMORY, 1 / (step + 1))
            decay = ((1 + math.cos(math.pi * done)) / 2) ** schedule.decay
            metric = width * (swarm.stride * decay) / (np.sqrt(square) + 1e-10)
            x, push, astray = self.project(x - metric * mean, metric, push)
        return self._settle(replace(swarm, x=best, multipliers=multipliers))

    def lagrangian(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """Points projected, and their cost with the soft rows priced and only lightly enforced."""
        x, _, astray = self._project_anew(x, self.width)
        signals = self._signals(self.simulation.forward(x))
        shifted = signals[self.soft] + multipliers / LIGHT
        rows = LIGHT / 2 * np.square(shifted - shifted.clip(self.floor, self.ceiling)).sum(axis=0)
        return x, self._cost(signals) + rows + DOUBT * astray**2

    def _project_anew(self, x: Array, width: Array) -> tuple[Array, Array, Array | float]:
        push = np.zeros((len(self.project.rows), x.shape[1]), np.float32)
        return self.project(x, np.broadcast_to(width, x.shape), push, cold=True)

    def _cost(self, signals: Array) -> Array:
        cost = self.problem.model.cost(signals)
        if len(self.envelopes.rows):
            cost += self.envelopes.largest(signals[self.pieces]).sum(axis=0)
        return cost

    def _signals(self, state: Array) -> Array:
        return self.matrix @ state[self.read] + self.offset

    def _pulls(
        self, signals: Array, multipliers: Array, stiffness: Array, sharpness: Array
    ) -> Array:
        """The augmented Lagrangian's gradient in the signals. It moves the multipliers a little."""
        signals[0] = 1
        if len(self.envelopes.rows):
            signals[self.pieces] = self.envelopes.weights(signals[self.pieces], sharpness)
        if len(multipliers):
            shifted = signals[self.soft] + multipliers / stiffness
            signals[self.soft] = stiffness * (shifted - shifted.clip(self.floor, self.ceiling))
            multipliers += MULTIPLIER_RATE * (signals[self.soft] + TRACE - multipliers)
        return signals

    def _rate(self, signals: Array, multipliers: Array) -> tuple[Array, Array]:
        """Each start's merit, and by how much it misses the soft rows."""
        merit, missed = self._cost(signals), signals[self.soft]
        if len(missed):
            missed = abs(missed - missed.clip(self.floor, self.ceiling))
            merit += ((1 + abs(multipliers) + DOUBT * missed) * missed).sum(axis=0)
        return merit, missed

    def _settle(self, swarm: Swarm) -> Swarm:
        """Compute the envelopes' variables, and rate each start."""
        state, envelopes = self.simulation.forward(swarm.x), self.envelopes
        signals = self._signals(state).astype(float)
        state[envelopes.variables] = envelopes.largest(signals[self.pieces]) / envelopes.cost
        merit, missed = (
            np.where(np.isnan(part), np.inf, part)
            for part in self._rate(signals, swarm.multipliers)
        )
        return replace(swarm, x=state[self.free], merit=merit, missed=missed.sum(axis=0))


def _column(values: Array) -> Array:
    return np.clip(values, -1e30, 1e30).astype(np.float32)[:, None]
