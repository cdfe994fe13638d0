"""Solve a model that was read into arrays, and map the engine's answers back onto it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables, replace_expressions

from omlt_dca.engine.gate import Result
from omlt_dca.engine.local.host_rows import Contradiction
from omlt_dca.engine.options import Options
from omlt_dca.engine.outer.near import around
from omlt_dca.engine.outer.series import Series
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Agreement, EventLog, Grade, Remark, Step
from omlt_dca.engine.runtime.incumbents import Answer
from omlt_dca.engine.runtime.limits import Limits, Reason
from omlt_dca.engine.solve import price
from omlt_dca.importers.names import named
from omlt_dca.network.graph import Array
from omlt_dca.solver.answers import find_answers
from omlt_dca.solver.log import Log
from omlt_dca.solver.outcome import Entries, Outcome, Point
from omlt_dca.solver.read.reading import Reading
from omlt_dca.solver.subsolver import Subsolver

_PASSED_ON = "method", "rho", "starts", "seed", "iteration_limit", "tolerance", "rel_gap"
# An objective this many times smaller than its constant still has twelve good digits.
_CANCELLATION = 1e4


def solve_reading(reading: Reading, config: Any, deadline: float, log: Log) -> Outcome:
    model, sign = reading.model, reading.survey.sign
    if (empty := np.flatnonzero(~(model.lower <= model.upper))).size:
        name = named(reading.columns.variables[empty[0]])
        return Outcome(Reason.INFEASIBLE, f"no value of {name} lies within its bounds")
    resolving = config.warmstart and reading.holds_a_like_answer()
    options = Options(
        **{name: config[name] for name in _PASSED_ON},
        threads=config.threads or 1,
        executor=config.executor,
        subsolver=Subsolver(config.subsolver) if config.subsolver else None,
        # A limit beyond 10 s buys a longer search, up to three times as long.
        effort=float(np.clip((config.time_limit or 0) / 10, 1, 9) ** 0.5),
        resolving=resolving,
    )

    def on_iteration(step: Step) -> bool:
        value = partial(_value, reading.columns.places, step.point)
        objectives = sign * step.cost, sign * step.penalised
        return log.iteration(step.phase, *objectives, step.complementarity, step.rho, value)

    start = reading.start() if config.warmstart else np.full(model.n_variables, np.nan)
    neurons = sum(placement.network.n_neurons for placement in model.placements)
    log.line(f"{model.n_variables} variables, {len(reading.rows)} rows, {neurons} neurons")
    kept = reading.trust.kept if resolving and reading.trust.spares_a_search() else None
    series, context = Series(options, on_iteration, kept), Context(Limits(deadline), log.events)
    result, misses = find_answers(reading, config, start, series, context)
    reading.trust.note([search.unanimous for search in log.events.of_kind(Agreement)])
    log.credits()
    return replace(_outcome(reading, result, log.events, options), misses=misses)


def _outcome(reading: Reading, result: Result, events: EventLog, options: Options) -> Outcome:
    stop, sign = result.stop, reading.survey.sign
    outcome = Outcome(
        stop.reason,
        stop.detail,
        remarks=list(dict.fromkeys(remark.text for remark in events.of_kind(Remark))),
        progress=[(clock, sign * objective) for clock, objective in result.progress],
    )
    if isinstance(stop, Contradiction):
        name = named(reading.rows[stop.row].owner)
        outcome.detail = f"{name} cannot be met within the variables' bounds"
    if stop.reason in (Reason.INFEASIBLE, Reason.UNBOUNDED):
        return outcome
    if math.isfinite(result.bound):
        outcome.bound = sign * result.bound
    if not result.answers:
        return outcome
    best = result.answers[0]
    outcome.points = [_point(reading, answer, options) for answer in result.answers]
    outcome.objective = _objective(reading, best, outcome.points[0])
    outcome.violation = best.violation
    outcome.grade, outcome.gap_closed = best.grade, result.gap_closed
    if outcome.bound is not None and outcome.objective is not None:
        met = result.bound >= best.objective or sign * (outcome.bound - outcome.objective) > 0
        outcome.bound = outcome.objective if met else outcome.bound
    if reading.model.integer.any() and not outcome.gap_closed:
        outcome.remarks.append(
            "Any certificate is for the integer variables held at their values. "
            "Other values may do better."
        )
    if reading.model.trees and not outcome.gap_closed:
        outcome.remarks.append("Any certificate is for the point's own cell of the trees.")
    return outcome


def _objective(reading: Reading, best: Answer, point: Point) -> float | None:
    objective, model = reading.survey.objective, reading.model
    constant = model.signals.offset[model.layout.cost] if model.n_residuals else 0
    if objective is None or abs(constant) <= _CANCELLATION * abs(best.objective):
        return point.objective
    # Completing the squares cancelled large constants, so evaluate the user's own expression.
    values = {id(variable): value for variable, value in point.values()}
    # A variable that we never saw has a coefficient of 0.
    unseen = dict.fromkeys(map(id, identify_variables(objective.expr, include_fixed=False)), 0)
    return float(pyo.value(replace_expressions(objective.expr, unseen | values)))


def _value(places: dict[int, int], point: Callable[[], Array], variable: Any) -> float:
    if id(variable) not in places:
        if variable.fixed:
            return float(variable.value)
        raise ValueError(f"An iterate has no '{variable.name}'. Ask for an input or a variable.")
    return float(point()[places[id(variable)]])


def _point(reading: Reading, answer: Answer, options: Options) -> Point:
    values = partial(reading.values, answer.z)  # not cached: more neurons may be written later
    objective = None if reading.survey.objective is None else reading.survey.sign * answer.objective
    if answer.grade is Grade.FEASIBLE:
        return Point(values, reading.note_loaded, objective)

    @cache
    def priced() -> Answer | None:
        return price(around(reading.model, list(reading.nears.values()), answer.z), answer, options)

    def entries(part: Callable[[Reading, Answer], Entries]) -> Entries:
        return part(reading, replace(found, z=answer.z)) if (found := priced()) else []

    duals, reduced = partial(entries, _duals), partial(entries, _reduced_costs)
    return Point(values, reading.note_loaded, objective, duals, reduced)


def _multipliers(reading: Reading, answer: Answer) -> Array:
    """Pyomo's sign: the objective's derivative by the row's bound, in either sense."""
    return reading.survey.sign * np.asarray(answer.multipliers)[: len(reading.rows)] + 0.0


def _duals(reading: Reading, answer: Answer) -> Entries:
    entries = zip(reading.rows, _multipliers(reading, answer).tolist(), strict=True)
    return [(row.owner, value) for row, value in entries if row.owner.ctype is pyo.Constraint]


def _reduced_costs(reading: Reading, answer: Answer) -> Entries:
    multipliers = _multipliers(reading, answer)
    reduced = reading.survey.sign * np.asarray(answer.reduced) + 0.0
    costs = {id(variable): (variable, 0.0) for variable, _ in reading.values(answer.z)}
    owners = [*reading.columns.variables, *(row.owner for row in reading.rows)]
    for owner, value in zip(owners, np.r_[reduced, multipliers].tolist(), strict=True):
        if id(owner) in costs:
            costs[id(owner)] = (owner, value)
    return [(variable, value) for variable, value in costs.values() if not math.isnan(value)]
