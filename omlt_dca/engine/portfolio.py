"""The default method: the heuristics that it has, and the order of a search."""

import numpy as np

from omlt_dca.engine.heuristics.climb import Climb
from omlt_dca.engine.heuristics.dca import Dca
from omlt_dca.engine.heuristics.exact import Exact
from omlt_dca.engine.heuristics.gradient import Gradient
from omlt_dca.engine.heuristics.heuristic import Heuristic
from omlt_dca.engine.heuristics.menus import Menus
from omlt_dca.engine.heuristics.neighbourhoods import Neighbourhoods
from omlt_dca.engine.heuristics.perturb import Perturb
from omlt_dca.engine.heuristics.planes import Planes
from omlt_dca.engine.heuristics.tabu import Tabu
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.descent import descend, finish
from omlt_dca.engine.local.host_rows import reject_infeasible_host
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Agreement, Grade, Remark
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.engine.scheduler import Scheduler
from omlt_dca.network.graph import Array

# A new heuristic joins here. To switch one off, as the ablation does, take it out of this list.
HEURISTICS: list[type[Heuristic]] = [
    Gradient,
    Planes,
    Dca,
    Climb,
    Tabu,
    Menus,
    Perturb,
    Neighbourhoods,
    Exact,
]


def search(
    problem: Problem, options: Options, start: Array, context: Context, pool: IncumbentPool
) -> None:
    """Fill the pool with local optima. `start` is scaled, and NaN where there is no value."""
    if problem.network.convolutional:
        context.log.record(Remark("The network is too large for the LP that certifies an optimum."))
    z = problem.clip(start)
    if not np.isnan(z).any() and (offer(problem, context, z) or options.resolving):
        with context.log.phase("regions"):
            (finish if options.resolving else descend)(problem, z, options, context)
    if not options.search_work:  # the proof will seek the points
        return
    unanimous = Scheduler(HEURISTICS, problem, options, start, pool).run(context)
    context.log.record(Agreement(unanimous))
    if pool.best is None:
        reject_infeasible_host(problem, context)
    elif pool.best.grade is Grade.FEASIBLE:
        with context.log.phase("regions"):
            finish(problem, pool.best.candidate.z, options, context)
