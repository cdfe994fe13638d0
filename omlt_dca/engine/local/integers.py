"""Improve a point's integer variables: within its region by a MILP, and across regions by steps."""

from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import solve_mixed
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.local.curved import region_program
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.graph import Array

# A node limit keeps one hard region from taking the whole budget, and is the same on any machine.
REGION_NODES = 2000
# Pairs of integers to try in each step across regions.
MOST_SWAPS = 1000


def improve_integers(
    problem: Problem, z: Array, found: Candidate | None, context: Context, solved: set[bytes]
) -> Candidate | None:
    """Alternate the MILP within a region and the walk with the integers held, while that gains."""
    integer = problem.model.integer
    while True:
        if found and (moved := _step_across_regions(problem, found, context)) is not None:
            better = walk(problem, moved, context, solved)
            found = better if better and better.cost < found.cost else found
        z = z if found is None else found.z
        region = region_program(problem, z)
        start = None if found is None else z
        best = solve_mixed(region, integer, context, start, nodes=REGION_NODES)
        if best.status is Status.UNBOUNDED:
            raise Stop(Reason.UNBOUNDED)
        if best.x is None:
            return found
        if found and region.value(best.x) >= region.value(z) - tolerances.RESIDUAL:
            found = replace(found, best_integers=best.status is Status.OPTIMAL)
            context.log.record(found)
            return found
        better = walk(problem, np.where(integer, np.rint(best.x), best.x), context, solved)
        if better is None or (found and better.cost >= found.cost - tolerances.GAIN):
            return found
        found = better


def _step_across_regions(problem: Problem, found: Candidate, context: Context) -> Array | None:
    """Move one integer input by 1, or two in opposite ways, while the true network gains.

    Such a step mostly leaves the region, so the MILP within it cannot take it.
    """
    inputs = np.unique(np.concatenate([p.inputs for p in problem.model.placements]))
    inputs = inputs[problem.model.integer[inputs]]
    z, cost, rng = found.z, found.cost, np.random.default_rng(0)
    while len(inputs):
        context.limits.check()
        # -1 stands for no variable, and lands in a spare last row.
        ups = np.r_[-1, inputs[z[inputs] < problem.model.upper[inputs]]]
        downs = np.r_[-1, inputs[z[inputs] > problem.model.lower[inputs]]]
        count = len(ups) * len(downs)
        up, down = np.divmod(rng.choice(count, min(count, MOST_SWAPS), replace=False), len(downs))
        trials = np.tile(np.r_[z, 0][:, None], len(up))
        trials[ups[up], np.arange(len(up))] += 1
        trials[downs[down], np.arange(len(up))] -= 1
        costs, violations = problem.evaluate(trials[:-1])
        costs[~(violations <= tolerances.FEASIBLE)] = np.inf
        if not costs.min() < cost - tolerances.RESIDUAL:
            break
        z, cost = trials[:-1, costs.argmin()], costs.min()
    return None if z is found.z else z
