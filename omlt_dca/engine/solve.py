"""The engine's entry point: scale and solve a model, and repeat if the scaling proves poor.

The first attempt takes very wide bounds to mean "none", and looks near the networks' kinks. If that
left anything out, *wide* attempts follow: with the true bounds of the networks' inputs, and then
with all bounds. After any of them, the incumbent may show that a penalty or a loose bound dominated
the scale factors (the *units*), and the next attempt is scaled around the incumbent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.attempt import Attempt
from omlt_dca.engine.local.settings import PAPER
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.monotone import MonotoneReduction, without_monotone_ends
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.problem.scaling import ScaleHint, Width
from omlt_dca.engine.problem.settings import SCALING
from omlt_dca.engine.problem.stacking import stack_placements
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, EventLog, Progress, StartsTried, Step
from omlt_dca.engine.runtime.incumbents import Answer
from omlt_dca.engine.runtime.limits import Limits, Reason, Stop
from omlt_dca.engine.runtime.threads import single_threaded
from omlt_dca.network.bounds import ROUNDING
from omlt_dca.network.graph import Array

StepCallback = Callable[[Problem, Step], bool]

_WIDER = ScaleHint(Width.INPUTS), ScaleHint(Width.ALL)
_FROM_OUTSIDE = Reason.CALLBACK, Reason.ITERATION_LIMIT, Reason.INTERRUPTED


@dataclass(frozen=True)
class Result:
    """Why the solve ended, and apart from that what it found, in the user's units."""

    stop: Stop
    answers: list[Answer]  # the best point, then the other minima
    bound: float  # proven, on the objective
    gap_closed: bool
    progress: list[tuple[float, float]]  # (wall-clock time, objective) of each gain
    log: EventLog


def solve(
    model: Model,
    start: Array,
    options: Options,
    limits: Limits,
    on_step: StepCallback = lambda problem, step: False,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Result:
    """`start` is NaN where the user gave no value. A true result of `on_step` stops the solve."""
    # The user's rho and tolerance are in the objective's units, which must then stay.
    if reduction := without_monotone_ends(model, keep_cost=bool(options.rho or options.tolerance)):
        result = _solve_reduced(reduction, start, options, limits, on_step, on_progress)
        # A logit may fall without end, where its probability only nears 0.
        if result.stop.reason is not Reason.UNBOUNDED or not reduction.is_bounded:
            return result
    context = Context(limits, EventLog({Progress: on_progress}))
    count_step = _step_counter(options, on_step)
    attempts: list[Attempt] = []
    hint: ScaleHint | None = ScaleHint()
    # A point outside a function's domain gives NaN, which only rules that point out.
    with single_threaded(), np.errstate(all="ignore"):
        with context.log.phase("prepare"):
            model = stack_placements(model)
        while hint and len(attempts) < SCALING.attempts:
            # A proof in the wide attempt's units would be wasted unless its search wins.
            own = replace(options, rel_gap=None) if hint in _WIDER else options
            may_abort = hint not in _WIDER and len(attempts) + 1 < SCALING.attempts
            with context.log.phase("prepare"):
                attempts.append(last := Attempt(model, start, own, hint, may_abort))
            _run(last, options, context, count_step)
            best = _best(attempts)
            if last.stop.reason in _FROM_OUTSIDE or limits.remaining() <= 0:
                break
            if hint := _next_hint(attempts, best, options):
                context.log.record(Progress("Solving again in other units"))
                start = best.point if best.point is not None else start
        return _result(attempts, best, context)


def _solve_reduced(
    reduction: MonotoneReduction,
    start: Array,
    options: Options,
    limits: Limits,
    on_step: StepCallback,
    on_progress: Callable[[Progress], None],
) -> Result:
    """Solve without the networks' last activations, and restate the result with them."""
    objective = reduction.objective

    def on_reduced_step(problem: Problem, step: Step) -> bool:
        units = problem.units
        cost = (objective(units.objective(step.cost)) - units.cost_shift) / units.cost
        return on_step(
            problem, replace(step, cost=cost, penalised=step.penalised - step.cost + cost)
        )

    # A relative gap does not carry over to the reduced objective, so that is proven outright.
    own = replace(options, rel_gap=0.0) if reduction.cost and options.rel_gap else options
    result = solve(reduction.model, start, own, limits, on_reduced_step, on_progress)
    answers, bound = list(map(reduction.answer, result.answers)), objective(result.bound)
    closed = result.gap_closed
    if reduction.cost and answers:
        best = answers[0].objective
        closed = best - bound <= tolerances.allowed_gap(
            best, options.rel_gap, np.inf if closed else 0
        )
    progress = [(clock, objective(value)) for clock, value in result.progress]
    return replace(result, answers=answers, bound=bound, gap_closed=closed, progress=progress)


def _run(
    attempt: Attempt,
    options: Options,
    context: Context,
    count_step: Callable[[Problem, Step], None],
) -> None:
    log, problem = context.log, attempt.problem
    log.listeners |= {Candidate: attempt.consider, Step: lambda step: count_step(problem, step)}
    log.events = attempt.events
    if attempt.options.rel_gap != options.rel_gap:
        context = context.share(SCALING.share_before_proof)
    elif problem.narrowed and options.rel_gap is None:
        context = context.share(SCALING.near_share)
    attempt.run(context)


def _best(attempts: list[Attempt]) -> Attempt:
    """A later attempt wins a tie, unless it is the wide one and nothing called for it."""
    best = attempts[0]
    for new in attempts[1:]:
        unit = new.problem.units.cost
        margin = tolerances.CONTRADICTION * unit
        if new.pool.best and new.pool.best.candidate.certified:  # the old lead may be rounding
            margin = max(margin, ROUNDING * best.problem.units.cost)
        if new.hint in _WIDER and not best.out_of_range:
            margin = -tolerances.RESIDUAL * best.problem.units.cost - ROUNDING * unit
        if new.objective <= best.objective + margin:
            best = new
    return best


def _next_hint(attempts: list[Attempt], best: Attempt, options: Options) -> ScaleHint | None:
    """How to scale the next attempt, or None if no other is needed.

    In order: restore far bounds that turned out to matter; rescale around the best point; search
    the wide box that was left out; run the proof, if the best attempt put that off.
    """
    last, problem, found = attempts[-1], best.problem, best.pool.best is not None
    if best.verdict:
        return None
    width = max(attempt.hint.width for attempt in attempts)
    widen_inputs = width is Width.NEAR and problem.narrowed
    wider = _WIDER[0] if widen_inputs else _WIDER[1] if width < Width.ALL else None
    if wider and last.out_of_range:
        return wider
    tried = any(attempt.hint is best.rescaled() for attempt in attempts)
    if not tried and (hint := best.rescaled()):
        return hint
    if (widen_inputs and problem.has_cost) or (not found and (widen_inputs or problem.relaxed)):
        return wider
    if best.options.rel_gap == options.rel_gap or any(
        attempt.hint.proof_due for attempt in attempts
    ):
        return None
    cutoff = best.objective + SCALING.cutoff * problem.units.cost
    return replace(best.hint, cutoff=cutoff, proof_due=True)


def _result(attempts: list[Attempt], best: Attempt, context: Context) -> Result:
    """The best attempt's points and bound, with the stop reason and progress of the whole solve."""
    stop, log = attempts[-1].stop, context.log
    if best.verdict:
        stop = best.stop
    elif stop.reason not in _FROM_OUTSIDE:
        stop = Stop(Reason.FINISHED)
        reasons = [] if best.proof()[1] else [attempt.stop.reason for attempt in attempts]
        cut_short = attempts[-1].aborted or attempts[-1].out_of_range
        if Reason.TIME_LIMIT in reasons or (cut_short and context.limits.remaining() <= 0):
            stop = Stop(Reason.TIME_LIMIT)
    others = (event for attempt in attempts if attempt is not best for event in attempt.events)
    log.events = best.events + [event for event in others if isinstance(event, StartsTried)]
    progress: list[tuple[float, float]] = []
    for clock, objective in (gain for attempt in attempts for gain in attempt.pool.progress):
        if objective < (progress[-1][1] if progress else np.inf):
            progress.append((clock, objective))
    return Result(stop, best.answers(), *best.proof(), progress, log)


def _step_counter(options: Options, on_step: StepCallback) -> Callable[[Problem, Step], None]:
    """The listener that passes each iteration on, and keeps the iteration limit."""
    numbers = count(1)
    limit = options.iteration_limit or (PAPER.iterations if options.method == "paper" else None)

    def count_step(problem: Problem, step: Step) -> None:
        if on_step(problem, step):
            raise Stop(Reason.CALLBACK)
        if next(numbers) == limit:
            raise Stop(Reason.ITERATION_LIMIT)

    return count_step
