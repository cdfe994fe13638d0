"""Choose starts, descend from each, and leave the user's values as they were."""

import time
from functools import partial
from typing import Any

from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Grade
from omlt_dca.engine.runtime.limits import Limits, Reason, Stop
from omlt_dca.solver.log import Log
from omlt_dca.solver.outcome import Entries, Outcome, Point
from omlt_dca.solver.read.errors import Unsupported
from omlt_dca.solver.read.survey import Survey
from omlt_dca.solver.subsolver.delegate import Delegate
from omlt_dca.solver.subsolver.descent import GAIN, Descent, Found
from omlt_dca.solver.subsolver.sampler import Sampler
from omlt_dca.solver.subsolver.scratch import Scratch


def solve_with_subsolver(
    survey: Survey, obstacle: str | None, config: Any, deadline: float, log: Log
) -> Outcome:
    if config.rel_gap is not None:
        cause = f"{obstacle} needs" if obstacle else "this solve uses"
        raise Unsupported(f"dca proves no bound through a subsolver, which {cause}. Drop rel_gap.")
    scratch, context = Scratch(survey), Context(Limits(deadline))
    delegate = Delegate(config.subsolver, obstacle, scratch)
    log.line(f"{len(scratch.variables)} variables, {len(scratch.pairs)} pairs, {delegate.name}")
    outcome = Outcome(Reason.FINISHED)
    found: list[Found] = []
    unit, given = 1.0, scratch.snapshot()
    try:
        with context.log.phase("subsolver"):
            sampler = Sampler(scratch, config, context)
            unit = sampler.cost_unit or sampler.probe(delegate, context)
            scratch.model.scale = 1 / unit
            descent = Descent(scratch, delegate, config, context, log, sampler.spreads, unit, found)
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
    outcome.failures, outcome.phases = dict(context.log.failures), dict(context.log.seconds)
    if not found:
        outcome.remarks += [f"{delegate.name} last said: {delegate.error}."] * bool(delegate.error)
        return outcome
    return _with_points(outcome, scratch, found, unit)


def _descend(descent: Descent, outcome: Outcome) -> None:
    config, found = descent.config, descent.found
    descent.keep([])
    start = descent.scratch.snapshot()
    if not descent.scratch.pairs or descent.dca() or config.method != "paper":
        known = len(found)
        descent.finish()
        if len(found) == known and descent.scratch.pairs:  # DCA's last region meets no row
            descent.scratch.restore(start)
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
