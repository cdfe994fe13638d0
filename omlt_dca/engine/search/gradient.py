"""Multistart gradient descent: projected Adam on a batch of starts at once, in float32.

Equalities that define variables hold by simulation, and totals by projection. Every other row
enters through an augmented Lagrangian, with multipliers of its own for each start:

    L = cost + penalty / 2 * |distance of (rows + multipliers / penalty) from their bounds|^2

Arrays have one column for each start.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.search.epigraphs import Epigraphs
from omlt_dca.engine.search.projection import Projection
from omlt_dca.engine.search.settings import GRADIENT
from omlt_dca.engine.search.starts import Starts
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import SMALL_MATRIX, scale_columns, stack_rows

# Keeps running averages from decaying into subnormal numbers, on which processors crawl.
TINY = 1e-16


@dataclass(frozen=True)
class Batch:
    """One column for each start."""

    x: Array  # the free variables
    step_size: Array
    smoothing: Array
    penalty: Array
    multipliers: Array
    merit: Array  # the cost, and what mending the soft rows is likely to add
    violation: Array  # the sum of their violations

    def keep(self, chosen: Any) -> "Batch":
        return Batch(*(part[..., chosen] for part in vars(self).values()))

    @staticmethod
    def join(batches: list["Batch"]) -> "Batch":
        return Batch(*map(np.hstack, zip(*(vars(s).values() for s in batches), strict=True)))

    def ranking(self) -> list[int]:
        """By turns the best merit, and the best that nearly and that fully meets the rows."""
        keys = self.merit + np.outer(
            [0, GRADIENT.violation_weight, GRADIENT.violation_weight**3],
            np.minimum(self.violation, GRADIENT.violation_weight),
        )
        orders = list(np.argsort(keys, kind="stable"))
        return list(dict.fromkeys(np.column_stack(orders).ravel().tolist()))


@dataclass(frozen=True)
class StepSchedule:
    steps: int
    momentum: float
    decay: float  # the step shrinks with this power of a cosine


class GradientDescent:
    """Its signals are the cost, the residuals, the epigraphs' pieces, and then the soft rows."""

    def __init__(self, problem: Problem) -> None:
        model, (low, high) = problem.model, problem.working
        self.problem, self.epigraphs = problem, Epigraphs(problem)
        self.project = Projection(problem, self.epigraphs.rows)
        overshoot = GRADIENT.overshoot * np.maximum(high - low, 1)
        self.simulation = Simulation(
            model, problem.order, low - overshoot, high + overshoot, np.float32
        )
        self.free = self.simulation.free
        self.width = _column((high - low)[self.free])

        cost, pieces = model.signals.rows(model.layout.objective), self.epigraphs.pieces
        rows, row_lower, row_upper = self._soft_rows()
        inside = (
            0 if problem.has_cost else np.clip((row_upper - row_lower) / 2, 0, GRADIENT.interior)
        )
        self.row_lower, self.row_upper = _column(row_lower + inside), _column(row_upper - inside)
        self.pieces = slice(len(cost.offset), len(cost.offset) + len(pieces.offset))
        self.soft = slice(self.pieces.stop, None)
        parts = [scale_columns(cost.matrix, self.epigraphs.others), pieces.matrix, rows.matrix]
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
        kept = np.r_[defining, self.project.rows, self.epigraphs.rows]
        rest = np.setdiff1d(np.arange(len(model.row_lower)), kept)
        defined = np.setdiff1d(np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)), self.free)
        own = sparse.eye_array(model.n_variables, model.n_columns, format="csr")[defined]
        rows = model.rows.rows(rest)
        return (
            Affine(stack_rows([rows.matrix, own]), np.r_[rows.offset, np.zeros(len(defined))]),
            np.r_[model.row_lower[rest], lower[defined]],
            np.r_[model.row_upper[rest], upper[defined]],
        )

    def batch(self, starts: Starts) -> Batch:
        parts = starts.points[self.free], starts.step_size, starts.smoothing, starts.penalty
        x, step_size, smoothing, penalty = (part.astype(np.float32) for part in parts)
        multipliers = np.zeros((len(self.row_lower), len(step_size)), np.float32)
        return Batch(x, step_size, smoothing, penalty, multipliers, *np.zeros((2, len(step_size))))

    def points(self, batch: Batch) -> Array:
        """All the variables of each start."""
        z = self.simulation.forward(batch.x)[: self.problem.model.n_variables]
        return self.problem.clip(np.nan_to_num(z).astype(float))

    def run(
        self, batch: Batch, schedule: StepSchedule, context: Context, frozen: Array | None = None
    ) -> Batch:
        """Descend with a step that decays to nothing. Each start keeps the best point it passed."""
        x, multipliers = np.ascontiguousarray(batch.x), batch.multipliers.copy()
        width = self.width if frozen is None else self.width * ~frozen[self.free, None]
        mean, square = np.zeros_like(x), np.zeros_like(x)
        x, shifts, unprojected = self._project_anew(x, width)
        shifts[:] = 0
        best, least = x.copy(), np.full(x.shape[1], np.inf)
        for step in range(schedule.steps):
            if context.limits.remaining() <= 0:
                break
            done = step / schedule.steps
            sharpness = 1 / (
                batch.smoothing * max(0, 1 - done / GRADIENT.smoothed_share) ** 2 + 1e-9
            )
            state, slopes = self.simulation.run(x, sharpness)
            signals = self._signals(state)
            merit = (
                self._merit(signals, multipliers)[0] + GRADIENT.violation_weight * unprojected**2
            )
            np.copyto(best, x, where=merit < least)
            least = np.fmin(least, merit)

            seed = np.zeros(state.shape, state.dtype)
            penalty = batch.penalty * GRADIENT.penalty_growth**done
            seed[self.read] = self.transpose @ self._signal_gradient(
                signals, multipliers, penalty, sharpness
            )
            gradient = self.project.tangent(self.simulation.backward(slopes, seed)) + TINY
            if self.problem.curved and (lost := ~np.isfinite(gradient + merit).all(axis=0)).any():
                # A start that left a function's domain goes back to its best point.
                x[:, lost], gradient[:, lost], mean[:, lost] = best[:, lost], TINY, 0
                multipliers[:, lost] = 0
            mean += (gradient - mean) * max(1 - schedule.momentum, 1 / (step + 1))
            square += (gradient * gradient - square) * max(
                1 - GRADIENT.second_moment_decay, 1 / (step + 1)
            )
            decay = ((1 + math.cos(math.pi * done)) / 2) ** schedule.decay
            metric = width * (batch.step_size * decay) / (np.sqrt(square) + 1e-10)
            x, shifts, unprojected = self.project(x - metric * mean, metric, shifts)
        return self._rated(replace(batch, x=best, multipliers=multipliers))

    def lagrangian(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """Points projected, and their cost with the soft rows priced and only lightly enforced."""
        x, _, unprojected = self._project_anew(x, self.width)
        signals = self._signals(self.simulation.forward(x))
        shifted = signals[self.soft] + multipliers / GRADIENT.light_penalty
        rows = (
            GRADIENT.light_penalty
            / 2
            * np.square(shifted - shifted.clip(self.row_lower, self.row_upper)).sum(axis=0)
        )
        return x, self._cost(signals) + rows + GRADIENT.violation_weight * unprojected**2

    def _project_anew(self, x: Array, width: Array) -> tuple[Array, Array, Array | float]:
        shifts = np.zeros((len(self.project.rows), x.shape[1]), np.float32)
        return self.project(x, np.broadcast_to(width, x.shape), shifts, cold=True)

    def _cost(self, signals: Array) -> Array:
        cost = self.problem.model.cost(signals)
        if len(self.epigraphs.rows):
            cost += self.epigraphs.largest(signals[self.pieces]).sum(axis=0)
        return cost

    def _signals(self, state: Array) -> Array:
        return self.matrix @ state[self.read] + self.offset

    def _signal_gradient(
        self, signals: Array, multipliers: Array, penalty: Array, sharpness: Array
    ) -> Array:
        """The augmented Lagrangian's gradient in the signals. It moves the multipliers a little."""
        signals[self.problem.model.layout.cost] = 1
        if len(self.epigraphs.rows):
            signals[self.pieces] = self.epigraphs.weights(signals[self.pieces], sharpness)
        if len(multipliers):
            shifted = signals[self.soft] + multipliers / penalty
            signals[self.soft] = penalty * (shifted - shifted.clip(self.row_lower, self.row_upper))
            multipliers += GRADIENT.multiplier_rate * (signals[self.soft] + TINY - multipliers)
        return signals

    def _merit(self, signals: Array, multipliers: Array) -> tuple[Array, Array]:
        """Each start's merit, and by how much it misses the soft rows."""
        merit, violation = self._cost(signals), signals[self.soft]
        if len(violation):
            violation = abs(violation - violation.clip(self.row_lower, self.row_upper))
            merit += (
                (1 + abs(multipliers) + GRADIENT.violation_weight * violation) * violation
            ).sum(axis=0)
        return merit, violation

    def _rated(self, batch: Batch) -> Batch:
        """Compute the epigraphs' variables, and rate each start."""
        state, epigraphs = self.simulation.forward(batch.x), self.epigraphs
        signals = self._signals(state).astype(float)
        state[epigraphs.variables] = epigraphs.largest(signals[self.pieces]) / epigraphs.cost
        merit, violation = (
            np.where(np.isnan(part), np.inf, part)
            for part in self._merit(signals, batch.multipliers)
        )
        return replace(batch, x=state[self.free], merit=merit, violation=violation.sum(axis=0))


def _column(values: Array) -> Array:
    return np.clip(values, -1e30, 1e30).astype(np.float32)[:, None]
