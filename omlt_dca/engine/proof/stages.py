"""The order of a proof: one cheap bound, a short search, phase I if need be, then the gap."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.proof.goal import Goal, OutOfWork
from omlt_dca.engine.proof.methods import Prover
from omlt_dca.engine.proof.programs.linear import solve_linear
from omlt_dca.engine.proof.settings import FEW_VARIABLES
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Remark
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.bounds import interval_bounds

# Up to this many neurons, the proof finds a missed optimum sooner than a full search would.
SMALL_NETWORK = 400
# A continuous model's tree finds its own points, so its search pays only beyond this much work.
FIRST_TURN = 0.05
Search = Callable[[Options, Context], None]
_INFEASIBLE = "bounds on the networks exclude every point that the rows allow"


def prove(
    problem: Problem, options: Options, context: Context, pool: IncumbentPool, search: Search
) -> None:
    """Search, then go on until the gap is closed or no point is left."""
    prover, model = Prover(problem, options.threads), problem.model
    searches, work = bool(model.placements or model.trees), _search_work(problem)
    if work > 1 and not model.host_rows.all():  # a long search is wasted if there is no point
        with context.log.phase("proof"):
            _reject(prover.excluded_at_root(Goal(problem, context, pool)), pool)
    own = options.starts or options.method == "paper"  # the user has chosen the search
    brief = options if own else replace(options, search_work=work)
    late = searches and _times_out(search, brief, context.share(0.25))
    if late and pool.best is None and model.host_rows.all():
        search(options, context)  # a point is worth more than any bound
    cut_short = searches and (late or context.work >= brief.search_work)
    with context.log.phase("proof"):
        late = _times_out(_close_gap, prover, options, context.share(0.9 if cut_short else 1), pool)
    if cut_short and not pool.gap_closed:  # the proof has not made up for the brief search
        search(options, context)
    if late:
        raise Stop(Reason.TIME_LIMIT)
    if model.placements and not pool.gap_closed:
        context.log.record(Remark(f"The proof is incomplete, because {prover.obstacle}."))


def _close_gap(
    prover: Prover, options: Options, context: Context, pool: IncumbentPool, end: float = np.inf
) -> None:
    problem, gap = prover.problem, options.rel_gap or 0.0
    if not problem.model.placements:
        return solve_linear(Goal(problem, context, pool, gap, end))
    if pool.best is None:
        _reject(prover.exhaust(Goal(problem, context, pool, end=end)), pool)
    if pool.best and not problem.has_cost:
        pool.raise_bound(pool.cost, gap_closed=True)
    elif pool.best and prover.exhaust(goal := Goal(problem, context, pool, gap, end)):
        goal.report(np.inf)


def _times_out(stage: Callable[..., None], *arguments: object) -> bool:
    try:
        stage(*arguments)
    except Stop as stop:
        if stop.reason is not Reason.TIME_LIMIT:
            raise
        return True
    return False


def _search_work(problem: Problem) -> float:
    """A share of the proof's likely work, or infinite unless a tree is sure to pass the optimum."""
    network, model = problem.network, problem.model
    neurons = problem.unstable.sum() + sum(k.size for k in network.layers if k.smooth)
    few = model.n_variables <= FEW_VARIABLES and not model.trees
    if network.convolutional or (neurons > SMALL_NETWORK and problem.has_cost):
        return np.inf
    if not network.piecewise_linear:
        ends = interval_bounds(network, *problem.box)[-1]
        if not (few and np.isfinite(problem.box).all() and np.isfinite(ends).all()):
            return np.inf
    splits = len(model.trees.ensemble.splits) if model.trees else 0
    choices = min(neurons / 10, model.n_variables / 2, 40)
    work = float(0.005 * 2**choices + 1e-3 * model.integer.sum() + 2e-4 * splits)
    return work if model.is_discrete else max(work - FIRST_TURN, 0)


def prove_briefly(problem: Problem, work: float, context: Context, pool: IncumbentPool) -> bool:
    """Spend about this much work on a proof that was not asked for. True if more might help.

    Without integers or trees, it only seeks a first point or a proof that there is none.
    """
    prover, model, end = Prover(problem), problem.model, context.work + work
    context.charge(0.02 * bool(model.placements))
    hopeful = model.is_discrete and problem.network.piecewise_linear and prover.fits_programs
    with contextlib.suppress(OutOfWork):
        if hopeful:
            _close_gap(prover, Options(), context, pool, end)
        elif pool.best is None:
            _reject(prover.exhaust(Goal(problem, context, pool, end=end)), pool)
    return hopeful


def _reject(exhausted: bool, pool: IncumbentPool) -> None:
    """Declare the model infeasible, if phase I excluded the whole box and found no point."""
    if exhausted and pool.best is None:
        raise Stop(Reason.INFEASIBLE, _INFEASIBLE)
