"""What a proof has to show, and how it reports a bound.

A proof shows that no point lies below a *cut-off*. Until a feasible point is known it is in
*phase I*: the quantity to bound is the amount by which the rows are missed. Then it is the cost.
"""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.local.restoration import restore_feasibility
from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.network.graph import Array

AIM = 0.95  # the cut-off lies this far into the gap, so that rounding cannot reopen a closed one


@dataclass(frozen=True)
class Sides:
    """The finite sides of the rows, as ``sign * signal - limit <= 0``. Each array is (sides,)."""

    rows: Array  # each side's index among the model's rows
    signals: Array  # and among its signals
    signs: Array  # -1 for a lower side, and 1 for an upper one
    limits: Array
    on_host: Array  # a mask of those that read no network

    @classmethod
    def of(cls, model: Model, margin: float) -> "Sides":
        """The rows may be missed by `margin`."""
        limits, count = np.concatenate([-model.row_lower, model.row_upper]), len(model.row_lower)
        sides = np.flatnonzero(np.isfinite(limits))
        rows, signs = sides % max(count, 1), np.where(sides < count, -1.0, 1.0)
        signals = model.layout.rows.start + rows
        return cls(rows, signals, signs, limits[sides] + margin, model.host_rows[rows])


class OutOfWork(Exception):
    """Ends a brief proof from any depth. The pool keeps its points and its bound."""


class Goal:
    """With `rel_gap` None it seeks a feasible point, and otherwise a bound on the cost.

    A *brief* proof ends once the context's work has reached `end`.
    """

    def __init__(
        self,
        problem: Problem,
        context: Context,
        pool: IncumbentPool,
        rel_gap: float | None = None,
        end: float = np.inf,
    ) -> None:
        self.problem, self.context, self.pool, self.rel_gap = problem, context, pool, rel_gap
        self.phase_one, self.end, self.brief = rel_gap is None, end, end < np.inf
        # Rows count as met within this, so that rounding excludes no feasible point.
        self.margin = tolerances.CONTRADICTION if self.phase_one else tolerances.SOLVER
        if not self.phase_one and pool.best:  # the margin costs the bound about as much
            self.margin = min(self.margin, self._aim() / 100)
        self._cutoff = 0.0 if self.phase_one else np.inf
        self._rounder, self._batches = Rounder(self.problem, context), 0

    @property
    def cutoff(self) -> float:
        """It never rises, so whatever was once excluded stays excluded."""
        if not self.phase_one and self.pool.best:
            self._cutoff = min(self._cutoff, self.pool.cost - self._aim())
        return self._cutoff

    @property
    def met(self) -> bool:
        return self.pool.best is not None if self.phase_one else self.pool.gap_closed

    @property
    def work_left(self) -> float:
        return self.end - self.context.work

    def check(self) -> None:
        self.context.limits.check()
        if self.work_left < 0:
            raise OutOfWork

    def report(self, bound: float, below_cutoff: bool = True) -> None:
        """Take a bound that holds for all points below the cut-off, or else for all points."""
        if self.phase_one:
            return
        pool = self.pool
        pool.raise_bound(float(min(bound, self.cutoff) if below_cutoff else bound))
        if pool.best:
            pool.raise_bound(pool.bound, bool(pool.cost - pool.bound <= self._allowed_gap()))

    def descend(self, z: Array) -> None:
        """Turn a promising point into a verified and certified one, if that can be done."""
        z = self._rounder(self.problem.clip(z))
        if self.problem.network.convolutional:  # and so too large for a region program
            restore_feasibility(self.problem, z, self.context)
        else:
            offer(self.problem, self.context, z)
            walk(self.problem, z, self.context)

    def try_points(self, points: Array) -> None:
        """Descend from the best of a batch if it is sure to gain, and ever more rarely if not."""
        problem, self._batches = self.problem, self._batches + 1
        costs, violations = problem.evaluate(points)
        gains = (violations <= tolerances.FEASIBLE) & (costs < self.pool.cost - tolerances.GAIN)
        z = points[:, np.where(gains, costs, np.inf).argmin()]
        if gains.any() and problem.is_integral(z):
            self.descend(z)
        elif self._batches > 4 and self._batches.bit_count() == 1:
            merits = violations if self.phase_one else problem.merit(points)
            if np.isfinite(merits).any():
                self.descend(points[:, np.nanargmin(merits)])

    def _aim(self) -> float:
        return max(AIM * self._allowed_gap(), tolerances.FINEST_GAP)

    def _allowed_gap(self) -> float:
        """In scaled units."""
        units = self.problem.units
        objective = units.objective(self.pool.cost)
        return tolerances.allowed_gap(objective, self.rel_gap, units.cost) / units.cost
