"""From one start: DCA in the full space, then the walk over regions and its certificate."""

from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from omlt_dca.engine.local.settings import PAPER
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Grade
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.graph import Array
from omlt_dca.solver.log import Log
from omlt_dca.solver.outcome import Entries
from omlt_dca.solver.subsolver.delegate import Delegate
from omlt_dca.solver.subsolver.scratch import Scratch
from omlt_dca.solver.subsolver.truth import evaluate, largest_violation, run_forward

# These are shares of a neuron's or the cost's spread. Interior-point solvers stop short of their
# bounds, so they are wider than the fast path's.
KINK, GAIN = 1e-5, 1e-7
ITERATIONS, RAISE_BY, FIRST_PENALTY = 12, 3.0, 3.0
# Each step is a call of another solver, so the paper's method gets fewer than on the fast path.
PAPER_ITERATIONS, PAPER_TOLERANCE = 2000, 1e-8
MOST_REGIONS = 100


@dataclass(frozen=True)
class Found:
    cost: float
    violation: float
    values: list[Any]
    duals: Entries
    grade: Grade = Grade.FEASIBLE


@dataclass
class Descent:
    """Works on the variables' current values. Feasible points go into `found` as they appear."""

    scratch: Scratch
    delegate: Delegate
    config: Any
    context: Context
    log: Log
    spreads: Array  # of y - v
    cost_unit: float
    found: list[Found]

    def dca(self) -> bool:
        """Algorithm 1. False if it ended at a point that is not complementary."""
        config, published = self.config, self.config.method == "paper"
        mean_square = float(np.mean(self.spreads**2))
        shape = np.ones(len(self.spreads)) if published else mean_square / self.spreads**2
        rho = config.rho or FIRST_PENALTY * self.cost_unit / mean_square / len(shape) ** 0.5
        tolerance = config.tolerance
        if tolerance is None:
            tolerance = self.cost_unit * (PAPER_TOLERANCE if published else 1e-3)
        anchors = deque([np.subtract(*self.scratch.sides())], maxlen=PAPER.step_back)
        previous, complementary = np.inf, True
        for _ in range(config.iteration_limit or (PAPER_ITERATIONS if published else ITERATIONS)):
            self.scratch.penalise(rho * shape, anchors[-1])
            if not self.delegate.solve(self.context):
                break
            y, v = self.scratch.sides()
            penalised = self._report(rho, rho * float(shape @ (y * v)), float(y @ v))
            stalled = previous - penalised <= tolerance and tolerance > 0
            complementary = bool((np.minimum(y, v) <= KINK * self.spreads).all())
            previous = penalised
            anchors.append(y - v)
            if stalled and (complementary or (published and config.rho)):
                break
            if not complementary and (stalled or not published):
                rho, previous = rho * RAISE_BY, np.inf
                anchors.append(anchors[0] if published else anchors[-1])
        return complementary

    def finish(self) -> None:
        """Solve a region. If relaxing its kinks gains nothing, it is strongly stationary."""
        scratch = self.scratch
        pattern = np.subtract(*scratch.sides()) > 0
        best = self._region(pattern)
        for _ in range(MOST_REGIONS):
            if best is None:
                return
            scratch.restore(best.values)
            kinks = np.add(*scratch.sides()) <= KINK * self.spreads
            if not kinks.any():
                return self._grade(best, Grade.STRONGLY_STATIONARY)
            trials = [pattern ^ kinks]
            with scratch.region(pattern, kinks, self.spreads / 100):
                solved = self.delegate.solve(self.context)
            if solved and evaluate(scratch.cost) >= best.cost - GAIN * self.cost_unit:
                return self._grade(best, Grade.STRONGLY_STATIONARY)
            if solved:
                turned = np.where(kinks, np.subtract(*scratch.sides()) > 0, pattern)
                trials = [turned, *trials] if (turned != pattern).any() else trials
            trials += [pattern ^ (np.arange(len(kinks)) == k) for k in np.flatnonzero(kinks)[:8]]
            for trial in trials:
                scratch.restore(best.values)
                better = self._region(trial)
                if better and better.cost < best.cost - GAIN * self.cost_unit / 100:
                    pattern, best = trial, better
                    break
            else:
                return self._grade(best, Grade.DEGENERATE)

    def keep(self, duals: Entries) -> Found | None:
        """Record the current inputs if they are feasible on the true networks."""
        scratch = self.scratch
        for variable in scratch.variables:
            if variable.value is not None:
                inside = np.clip(
                    variable.value, *np.nan_to_num(_bounds(variable), nan=variable.value)
                )
                variable.set_value(float(inside), skip_validation=True)
        for block in scratch.survey.blocks:
            run_forward(block)
        violation, cost = largest_violation(scratch), evaluate(scratch.cost)
        if violation is None or np.isnan(cost):
            return None
        self.found.append(Found(cost, violation, scratch.snapshot(), duals))
        return self.found[-1]

    def _region(self, pattern: Array) -> Found | None:
        scratch = self.scratch
        with scratch.region(pattern, np.zeros(len(pattern), dtype=bool), self.spreads):
            if not self.delegate.solve(self.context):
                return None
        factor, dual = scratch.survey.sign * self.cost_unit, scratch.model.dual
        rows = zip(scratch.originals, scratch.rows, strict=True)
        return self.keep([(row, factor * dual[copy]) for row, copy in rows if copy in dual])

    def _grade(self, best: Found, grade: Grade) -> None:
        self.found.append(Found(best.cost, best.violation, best.values, best.duals, grade))

    def _report(self, rho: float, penalty: float, complementarity: float) -> float:
        scratch, sign = self.scratch, self.scratch.survey.sign
        cost, values = evaluate(scratch.cost), scratch.snapshot()
        self.keep([])
        scratch.restore(values)
        value = partial(_value, scratch.variables, values)
        if self.log.iteration(
            "dca", sign * cost, sign * (cost + penalty), complementarity, rho, value
        ):
            raise Stop(Reason.CALLBACK)
        if self.log.last and self.log.last.number == self.config.iteration_limit:
            raise Stop(Reason.ITERATION_LIMIT)
        return cost + penalty


def _bounds(variable: Any) -> Array:
    return np.array(variable.bounds, dtype=float)


def _value(variables: list[Any], values: list[Any], wanted: Any) -> float:
    return next((x for v, x in zip(variables, values, strict=True) if v is wanted), wanted.value)
