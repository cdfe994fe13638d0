"""The default method: run a route's rounds until more of them stop paying."""

from collections import deque
from collections.abc import Callable

import numpy as np

from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.host_rows import reject_infeasible_host
from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Grade, Progress, StartsTried
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.engine.runtime.workers import Submit, open_workers
from omlt_dca.engine.search.hopping import hop_basins
from omlt_dca.engine.search.route import Round, Route, SearchHistory
from omlt_dca.engine.search.routes import choose_route
from omlt_dca.engine.search.settings import ROUNDS
from omlt_dca.network.graph import Array


def search(
    problem: Problem, options: Options, start: Array, context: Context, pool: IncumbentPool
) -> None:
    """Fill the pool with local optima. `start` is scaled, and NaN where there is no value."""
    route, settled = choose_route(problem, options), False
    context.log.record(Progress(f"Route: {route.description}"))
    if (z := _complete_start(problem, start, context)) is not None:
        offer(problem, context, z)  # the answer is never worse than the start
        settled = options.resolving and route.revisit(z, context) and options.starts is None
    if not settled:
        if pool.best is None and (options.starts or np.inf) >= ROUNDS.probe_starts:
            route.open(context)
        given = start if np.isfinite(start).any() else None
        with open_workers(route, options.executor, options.threads, context) as submit:
            minima = _run_rounds(submit, route, given, context, pool).minima
        if route.plan.hops and options.starts is None and minima and problem.has_cost:
            hop_basins(route, minima, context)
    if pool.best and pool.best.candidate.grade is Grade.FEASIBLE:
        route.finish(pool.best.candidate.z, context, set())
    if pool.best is None:
        reject_infeasible_host(problem, context)
    improvable = problem.has_cost or pool.best is None
    if problem.model.integer.any() and improvable and options.rel_gap is None:
        with context.log.phase("integers"):
            route.close(pool.best.candidate if pool.best else None, context)


def _run_rounds(
    submit: Submit, route: Route, given: Array | None, context: Context, pool: IncumbentPool
) -> SearchHistory:
    plan, asked = route.plan, route.options.starts
    total = asked or plan.most_rounds * plan.starts
    pending: deque[tuple[Round, Callable[[], SearchHistory]]] = deque()
    history, sent, last_gain = SearchHistory(), 0, 0
    while sent * plan.starts < total or pending:
        # A round's history depends on its number alone, and not on how many workers run.
        while sent * plan.starts < total and len(pending) < _window(sent):
            count = min(plan.starts, total - sent * plan.starts)
            task = Round(sent, count, history, None if sent else given)
            pending.append((task, submit(task)))
            sent += 1
        (task, result), before = pending.popleft(), pool.cost
        history = history.merged(result())
        context.log.record(StartsTried(task.starts))
        if pool.cost < before - ROUNDS.worthwhile:
            last_gain = task.number
        if pool.best and not route.problem.has_cost:
            break
        patience = plan.patience if pool.best else 2 * plan.patience + 1
        rugged = plan.hops and len(history.minima) == ROUNDS.elites
        if asked is None and (rugged or task.number - last_gain >= patience):
            break
    return history


def _window(number: int) -> int:
    """How many rounds may be under way. A wider window feeds more workers, with older history."""
    return min(2 + number // 4, 64)


def _complete_start(problem: Problem, start: Array, context: Context) -> Array | None:
    """The user's start with its gaps filled, if it has a value for every network input."""
    if any(np.isnan(start[placement.inputs]).any() for placement in problem.model.placements):
        return None
    z = np.where(np.isnan(start), np.mean(problem.working, axis=0), start)
    return Rounder(problem, context)(problem.clip(z))
