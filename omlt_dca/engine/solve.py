"""The engine's front door, and its main line: prepare, search, and prove if that was asked for."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

from omlt_dca.engine.local.convex_model import solve_without_networks
from omlt_dca.engine.local.host_rows import reject_contradictions
from omlt_dca.engine.local.paper import solve_as_published
from omlt_dca.engine.local.settings import PAPER
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.presolve import presolve
from omlt_dca.engine.problem.problem import Problem, prepare
from omlt_dca.engine.problem.verification import Verifier
from omlt_dca.engine.proof.stages import prove, settle_feasibility
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, EventLog, Progress, Step
from omlt_dca.engine.runtime.incumbents import Answer, IncumbentPool
from omlt_dca.engine.runtime.limits import Limits, Reason, Stop
from omlt_dca.engine.runtime.threads import single_threaded
from omlt_dca.engine.search.multistart import search
from omlt_dca.network.graph import Array

StepCallback = Callable[[Problem, Step], bool]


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
    with single_threaded():
        began = time.perf_counter()
        presolved = presolve(model)
        problem = prepare(presolved, start, every_neuron=options.method == "paper")
        problem = replace(problem, subsolver=options.subsolver)
        pool = IncumbentPool(Verifier(model, presolved, problem))
        count_step = _step_counter(problem, options, on_step)
        log = EventLog({Candidate: pool.consider, Step: count_step, Progress: on_progress})
        log.seconds["prepare"] = time.perf_counter() - began
        stop = Stop(Reason.FINISHED)
        try:
            _run_stages(problem, options, problem.units.scaled(start), Context(limits, log), pool)
        except Stop as early:
            stop = early.with_traceback(None)
        except KeyboardInterrupt:
            stop = Stop(Reason.INTERRUPTED)
    bound = problem.units.objective(pool.bound)
    return Result(stop, pool.answers(), bound, pool.gap_closed, pool.progress, log)


def _run_stages(
    problem: Problem, options: Options, start: Array, context: Context, pool: IncumbentPool
) -> None:
    context.limits.check()
    with context.log.phase("prepare"):
        reject_contradictions(problem, context)
    method = solve_as_published if options.method == "paper" else search
    if not problem.model.placements:
        solve_without_networks(problem, context, pool)
    elif options.rel_gap is not None:
        prove(problem, options, start, context, pool, method)
    else:
        method(problem, options, start, context, pool)
        if pool.best is None and method is search:
            settle_feasibility(problem, context, pool)


def _step_counter(
    problem: Problem, options: Options, on_step: StepCallback
) -> Callable[[Step], None]:
    """The listener that passes each iteration on, and keeps the iteration limit."""
    numbers = count(1)
    limit = options.iteration_limit or (PAPER.iterations if options.method == "paper" else None)

    def count_step(step: Step) -> None:
        if on_step(problem, step):
            raise Stop(Reason.CALLBACK)
        if next(numbers) == limit:
            raise Stop(Reason.ITERATION_LIMIT)

    return count_step
