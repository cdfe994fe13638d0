"""The main journal: the best points so far, each checked on the model as the user stated it."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Candidate, Grade, Journal, Reason, Step, Stop
from omlt_dca.network.graph import Array

POOL_SIZE = 50
# Two minima that differ by less than this in every scaled variable are one.
SAME_POINT = 1e-6


@dataclass(frozen=True)
class Answer:
    """A candidate in the user's units."""

    candidate: Candidate
    z: Array
    objective: float
    violation: float


class Ledger(Journal):
    """`on_step` is told of each iteration, and returns true to stop the solve."""

    def __init__(
        self,
        original: Model,
        problem: Problem,
        deadline: float,
        on_step: Callable[[Step], bool] = lambda step: False,
    ) -> None:
        super().__init__(deadline)
        self.original, self.problem, self.on_step = original, problem, on_step
        self.iterations, self.iteration_limit = 0, np.inf
        self.best: Answer | None = None
        self.minima: list[Answer] = []  # distinct ends of descents, best first
        self.progress: list[tuple[float, float]] = []  # (wall-clock time, objective) of each gain
        self.bound = -np.inf  # proven, on the scaled cost
        self.gap_closed = False  # the bound proves the best point, to the gap that was asked for
        self.starts = 0
        self.rho_bar: float | None = None
        self.remarks: list[str] = []
        self._magnitudes = abs(original.rows.matrix)

    def record(self, event: Step | Candidate) -> None:
        if isinstance(event, Candidate):
            self._consider(event)
            return
        self.iterations += 1
        if self.on_step(event):
            raise Stop(Reason.CALLBACK)
        if self.iterations >= self.iteration_limit:
            raise Stop(Reason.ITERATION_LIMIT)

    def conclude(self, candidate: Candidate) -> None:
        """Make this the answer, even if a better point was passed on the way."""
        if answer := self._verify(candidate):
            self.best, self.minima = answer, [answer]

    @property
    def cost(self) -> float:
        """The best scaled cost so far."""
        return self.best.candidate.cost if self.best else np.inf

    def answers(self) -> list[Answer]:
        """The best point, then the other minima."""
        if self.best is None:
            return []
        return [self.best, *(m for m in self.minima if not _same(m, self.best))]

    def _consider(self, candidate: Candidate) -> None:
        leads = self.best is None or _beats(candidate, self.best.candidate)
        if not leads and candidate.grade is Grade.FEASIBLE:
            return
        if (answer := self._verify(candidate)) is None:
            return
        if leads:
            if candidate.cost < self.cost:
                self.progress.append((time.time(), answer.objective))
            self.best = answer
        if candidate.grade > Grade.FEASIBLE and not any(_same(answer, m) for m in self.minima):
            self.minima = sorted([*self.minima, answer], key=lambda m: m.objective)[:POOL_SIZE]

    def _verify(self, candidate: Candidate) -> Answer | None:
        """Check every row again: in the user's units, on the networks as they were given."""
        model, scaled, units = self.original, self.problem.model, self.problem.units
        z = np.clip(units.unscaled(candidate.z), model.lower, model.upper)
        z = np.where(candidate.z <= scaled.lower, model.lower, z)
        z = np.where(candidate.z >= scaled.upper, model.upper, z)
        z = np.where(model.integer, np.rint(z), z) + 0.0
        columns = model.columns(z)
        signals = model.signals(columns)
        violations, objective = model.violations(signals), float(model.cost(signals))
        allowed = np.minimum(tolerances.FEASIBLE * units.rows, tolerances.ROW_ABSOLUTE)
        allowed += tolerances.ROW_SHARE * (self._magnitudes @ abs(columns) + abs(model.rows.offset))
        if (violations > allowed).any():
            allowed += tolerances.ROW_ROUNDING * (self._magnitudes @ model.column_sizes(z))
        if not ((violations <= allowed).all() and np.isfinite(objective)):
            return None
        return Answer(candidate, z, objective, float(violations.max(initial=0)))


def _beats(new: Candidate, old: Candidate) -> bool:
    """A certificate is worth more than a gain that may come from the rows' tolerance."""
    new_rank, old_rank = ((c.grade, c.best_integers) for c in (new, old))
    if new_rank == old_rank:
        return new.cost < old.cost
    margin = tolerances.RESIDUAL * (1 if new_rank > old_rank else -1)
    return new.cost < old.cost + (margin if new.certified != old.certified else margin / 100)


def _same(one: Answer, other: Answer) -> bool:
    return bool(abs(one.candidate.z - other.candidate.z).max(initial=0) <= SAME_POINT)
