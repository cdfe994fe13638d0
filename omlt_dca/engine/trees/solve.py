"""Solve a model with trees: anneal over their cells, and let MILPs improve or prove the result."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import EventLog, Progress, Remark, Step
from omlt_dca.engine.runtime.limits import Limits, Reason, Stop
from omlt_dca.engine.runtime.threads import single_threaded
from omlt_dca.engine.solve import Result, StepCallback, solve
from omlt_dca.engine.trees.model import TreeModel
from omlt_dca.engine.trees.search import TreeSearch
from omlt_dca.engine.trees.settings import TREES
from omlt_dca.network.graph import Array

_ENDS_ALL = Reason.CALLBACK, Reason.INTERRUPTED, Reason.ITERATION_LIMIT, Reason.UNBOUNDED


def solve_with_trees(
    model: TreeModel,
    start: Array,
    options: Options,
    limits: Limits,
    on_step: StepCallback = lambda problem, step: False,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Result:
    """As `engine.solve.solve`, which it calls for each cell that it looks into."""
    log, steps = EventLog({Progress: on_progress}), count(1)
    endings: list[Stop] = []

    first = replace(limits, deadline=limits.deadline + TREES.grace)

    def count_step(problem: Problem, step: Step) -> bool:
        if on_step(problem, step):
            return True
        if next(steps) == options.iteration_limit:
            raise Stop(Reason.ITERATION_LIMIT)
        return False

    def solve_plain(plain: Model, guess: Array, rel_gap: float | None = None) -> Result:
        if endings:  # only now, so that the caller could keep the last solve's answers
            raise endings[0]
        within_cell = plain.n_variables == model.host.n_variables and rel_gap is None
        own = replace(
            options, rel_gap=rel_gap, iteration_limit=None, starts=None, resolving=within_cell
        )
        result = solve(
            plain, guess, own, first if within_cell and not search.pool.best else limits, count_step
        )
        log.failures += result.log.failures
        endings.extend([result.stop] * (result.stop.reason in _ENDS_ALL))
        return result

    with single_threaded():
        search, stop = (
            TreeSearch(model, start, options, Context(limits, log), solve_plain),
            Stop(Reason.FINISHED),
        )
        try:
            search.run()
        except Stop as early:
            stop = early.with_traceback(None)
        except KeyboardInterrupt:
            stop = Stop(Reason.INTERRUPTED)
    closed = search.gap_closed
    if search.pool.best and not closed:
        log.record(Remark("Any certificate is for the point's own cell of the trees."))
    stop = endings[0] if endings else stop
    return Result(stop, search.pool.answers(), search.bound, closed, search.pool.progress, log)
