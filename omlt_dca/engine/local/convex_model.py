"""A model without networks is one convex or mixed-integer program, and its optimum is global."""

from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import solve_mixed
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.local.condensed import Condensed
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Grade
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.engine.runtime.limits import Reason, Stop


def solve_without_networks(
    problem: Problem, rel_gap: float | None, context: Context, pool: IncumbentPool
) -> None:
    integer, z = problem.model.integer, problem.working[0]
    if not len(z):
        if found := offer(problem, context, z):
            multipliers = np.zeros(len(problem.model.row_lower))
            grade = Grade.STRONGLY_STATIONARY
            context.log.record(replace(found, grade=grade, multipliers=multipliers, reduced=z))
            pool.raise_bound(found.cost, gap_closed=True)
        return
    if not integer.any():
        found = walk(problem, z, context)
        if found and found.certified:
            pool.raise_bound(found.cost, gap_closed=True)
        return
    units = problem.units

    def within_gap(cost: float, bound: float) -> bool:
        if not rel_gap or not np.isfinite(cost):
            return False
        allowed = tolerances.allowed_gap(units.objective(cost), rel_gap, units.cost)
        return (cost - bound) * units.cost <= allowed

    region = Condensed(problem, np.zeros(0, dtype=bool))
    best = solve_mixed(region.program, integer, context, close_enough=within_gap)
    if best.status is Status.UNBOUNDED:
        raise Stop(Reason.UNBOUNDED)
    if best.status is Status.INFEASIBLE:
        raise Stop(Reason.INFEASIBLE, "no values of the integer variables satisfy the rows")
    pool.raise_bound(best.bound)
    if best.x is not None:
        z = problem.clip(np.where(integer, np.rint(best.x), best.x))
        offer(problem, context, z)
        context.limits.check()
        if found := walk(problem, z, context):
            exact = found.cost - best.bound <= tolerances.CONTRADICTION
            pool.raise_bound(best.bound, exact or within_gap(found.cost, best.bound))
    context.limits.check()
