"""Choose starts, descend from each, and leave the user's values as they were."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from omlt_dca.engine.journal import Grade, Journal, Reason, Stop
from omlt_dca.network.graph import Array
from omlt_dca.solver.log import Log
from omlt_dca.solver.outcome import Entries, Outcome, Point
from omlt_dca.solver.subsolver.delegate import Delegate
from omlt_dca.solver.subsolver.descent import GAIN, Descent, Found
from omlt_dca.solver.subsolver.scratch import Scratch
from omlt_dca.solver.subsolver.truth import evaluate, run_forward
from omlt_dca.solver.survey import Survey, Unsupported

STARTS = 6
# Samples give the units and the best starts. Each is a pass through Pyomo, hence the second limit.
SAMPLES, SAMPLED_VALUES = 256, 200_000


def solve_with_subsolver(
    survey: Survey, obstacle: str | None, config: Any, deadline: float, log: Log
) -> Outcome:
    if config.rel_gap is not None:
        cause = f"{obstacle} needs" if obstacle else "this solve uses"
        raise Unsupported(f"dca proves no bound through a subsolver, which {cause}. Drop rel_gap.")
    scratch, journal = Scratch(survey), Journal(deadline)
    delegate = Delegate(config.subsolver, obstacle, scratch)
    log.line(f"{len(scratch.variables)} variables, {len(scratch.pairs)} pairs, {delegate.name}")
    outcome = Outcome(Reason.FINISHED)
    found: list[Found] = []
    unit, given = 1.0, scratch.snapshot()
    try:
        with journal.phase("subsolver"):
            sampler = _Sampler(scratch, config, journal)
            unit = sampler.cost_unit
            scratch.model.scale = 1 / unit
            descent = Descent(scratch, delegate, config, journal, log, sampler.spreads, unit, found)
            for _ in sampler.starts():
                outcome.starts += 1
                _descend(descent, outcome)
    except Stop as stop:
        outcome.reason = stop.reason
    except KeyboardInterrupt:
        outcome.reason = Reason.INTERRUPTED
    finally:
        scratch.restore(given)
        for variable in scratch.variables:
            variable.stale = True
    outcome.failures, outcome.phases = dict(journal.failures), dict(journal.seconds)
    if not found:
        outcome.remarks += [f"{delegate.name} last said: {delegate.error}."] * bool(delegate.error)
        return outcome
    return _with_points(outcome, scratch, found, unit)


def _descend(descent: Descent, outcome: Outcome) -> None:
    config, found = descent.config, descent.found
    descent.keep([])
    if not descent.scratch.pairs or descent.dca() or config.method != "paper":
        descent.finish()
    else:
        outcome.remarks.append(
            "The penalty rho is too low: DCA ended at a point that is not complementary. Raise rho."
        )
    if found:
        objective = descent.scratch.survey.sign * min(point.cost for point in found)
        if not outcome.progress or objective != outcome.progress[-1][1]:
            outcome.progress.append((time.time(), objective))


def _with_points(outcome: Outcome, scratch: Scratch, found: list[Found], unit: float) -> Outcome:
    def values(point: Found) -> Entries:
        entries = zip(scratch.variables, point.values, strict=True)
        return [(v, value) for v, value in entries if v.model() is not scratch.model]

    found.sort(key=lambda point: point.cost - GAIN * unit * point.grade)
    kept = found[:1]
    for point in found[1:]:
        if point.grade > Grade.FEASIBLE and point.cost > kept[-1].cost + 10 * GAIN * unit:
            kept.append(point)
    outcome.points = [Point(partial(values, p), p.duals.copy if p.duals else None) for p in kept]
    best, survey = kept[0], scratch.survey
    outcome.objective = None if survey.objective is None else survey.sign * best.cost
    outcome.grade, outcome.violation = best.grade, best.violation
    return outcome


class _Sampler:
    """Draws the networks' inputs, and learns from the draws how far things vary."""

    def __init__(self, scratch: Scratch, config: Any, journal: Journal) -> None:
        self.scratch, self.config = scratch, config
        blocks = scratch.survey.blocks
        self.inputs = [v for block in blocks for v in block.block.inputs.values() if not v.fixed]
        self.given = scratch.snapshot() if config.warmstart else [None] * len(scratch.variables)
        self.start = np.array([v.value if config.warmstart else None for v in self.inputs], float)
        self.solved = config.warmstart and all(block.was_solved() for block in blocks)
        self.rng = np.random.default_rng(config.seed)
        count = int(np.clip(SAMPLED_VALUES // max(len(scratch.variables), 1), 4, SAMPLES))
        self.samples, costs, anchors = [self._draw() for _ in range(count)], [], []
        for inputs in self.samples:
            journal.check()
            self._place(inputs)
            costs.append(evaluate(scratch.cost))
            anchors.append(np.subtract(*scratch.sides()))
        self.ranking = np.argsort(costs)
        finite = np.array(costs)[np.isfinite(costs)]
        self.cost_unit = float(finite.std() if len(finite) and np.ptp(finite) else 1)
        spreads = np.std(anchors, axis=0)
        typical = np.median(spreads[spreads > 0]) if spreads.any() else 1.0
        self.spreads = np.where(spreads > 0, np.maximum(spreads, typical / 1000), typical)

    def starts(self) -> Iterator[None]:
        """The user's start, then by turns the best samples and fresh ones."""
        single = self.config.method == "paper" or self.solved or not self.inputs
        for number in range(
            1 if single and not self.config.starts else self.config.starts or STARTS
        ):
            sampled = number % 2 == 0 and number // 2 < len(self.ranking)
            inputs = self.samples[self.ranking[number // 2]] if sampled else self._draw()
            self._place(inputs if number else np.where(np.isnan(self.start), inputs, self.start))
            yield
            if self.config.method == "paper":
                return

    def _draw(self) -> Array:
        lower, upper = np.array([v.bounds for v in self.inputs], dtype=float).reshape(-1, 2).T
        centre = np.fmin(np.fmax(np.nan_to_num(self.start), lower), upper)
        reach = 1 + abs(centre)
        return self.rng.uniform(
            np.where(np.isnan(lower), centre - reach, lower),
            np.where(np.isnan(upper), centre + reach, upper),
        )

    def _place(self, inputs: Array) -> None:
        self.scratch.restore(self.given)
        for variable, value in zip(self.inputs, inputs.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        for block in self.scratch.survey.blocks:
            run_forward(block)
