"""The order of a proof: one pass of propagation, the search, boxes if they suit, then neurons."""

import numpy as np

from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.proof.exact import WorkLimits, solve_exactly
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.incumbent import Search, search_briefly
from omlt_dca.engine.proof.relaxation import Box, relax
from omlt_dca.engine.proof.splitting import Tree
from omlt_dca.engine.proof.tightening import Tightener
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Remark
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.graph import Array

# Splitting beats branching on neurons up to about this many variables and integer assignments.
SPLIT_VARIABLES, SPLIT_ASSIGNMENTS = 16, 64
# An exact solve's work doubles with about this many more neurons of unknown sign. Splitting may
# use about as much, counted in boxes and divided by the variables, before it hands over.
DOUBLING, BASE_BOXES = 6, 300
# Beyond this many entries, HiGHS neither gets anywhere nor keeps to a time limit.
MOST_ENTRIES = 2e7
# Propagation treats the rows one by one, so with more of them an LP is the better first step.
MOST_ROWS = 64
# What a solve that was asked for no proof may spend, when it found no feasible point.
BRIEF = WorkLimits(boxes=2000, neurons=32, nodes=400, programs=32)
BRIEF_NEURONS, BRIEF_ENTRIES = 200, 1e5

_INFEASIBLE = "bounds on the networks exclude every point that the rows allow"
_UNBOUNDED_INPUTS = (
    "The proof is incomplete, because some network inputs have no bounds. Give them finite ones."
)
_TOO_LARGE = (
    "The proof is incomplete, because the networks are too large for a MILP. "
    "Narrow the inputs' bounds, or use smaller networks."
)
_TOO_FINE = (
    "The proof is incomplete, because the answer turns on differences within the solvers' "
    "tolerances. Narrow the variables' bounds, or ask for a wider gap."
)


def prove(
    problem: Problem,
    options: Options,
    start: Array,
    context: Context,
    pool: IncumbentPool,
    search: Search,
) -> None:
    """Search, then go on until the gap is closed or no point is left."""
    if not problem.network.piecewise_linear:
        search(problem, options, start, context, pool)
        context.log.record(Remark("There is no bound, because the model is not piecewise linear."))
        return
    if _can_propagate(problem, problem.box) and not problem.model.host_rows.all():
        with context.log.phase("proof"):
            _reject(
                Tree(Goal(problem, context, pool), problem.box, WorkLimits()).grow(0) is None, pool
            )
    search_briefly(problem, options, start, context, pool, search)
    with context.log.phase("proof"):
        if pool.best is None:
            _reject(_exhaust(Goal(problem, context, pool), WorkLimits()), pool)
        if pool.best and not problem.has_cost:
            pool.raise_bound(pool.cost, gap_closed=True)
        elif pool.best and _exhaust(
            goal := Goal(problem, context, pool, options.rel_gap), WorkLimits()
        ):
            goal.report(np.inf)
    if not pool.gap_closed:
        context.log.record(Remark(_obstacle(problem)))


def settle_feasibility(problem: Problem, context: Context, pool: IncumbentPool) -> None:
    """After a search that found no point: find one or prove that there is none, if that is easy."""
    if not problem.network.piecewise_linear:
        return
    if problem.unstable.sum() <= BRIEF_NEURONS and _entries(problem) <= BRIEF_ENTRIES:
        with context.log.phase("proof"):
            _reject(_exhaust(Goal(problem, context, pool), BRIEF), pool)


def _reject(exhausted: bool, pool: IncumbentPool) -> None:
    if exhausted and pool.best is None:
        raise Stop(Reason.INFEASIBLE, _INFEASIBLE)


def _exhaust(goal: Goal, limits: WorkLimits) -> bool:
    """Whether it was shown that no point lies below the cut-off."""
    problem = goal.problem
    box: Box = problem.box
    fits = _entries(problem) <= MOST_ENTRIES
    if fits and not np.isfinite(box).all():
        box = _closed(goal, box)
    if _can_propagate(problem, box):
        tree = Tree(goal, box, limits)
        rest = tree.grow(min(_allowance(problem, box, tree.undecided), limits.boxes))
        if rest is None:
            return True
        box = rest
    if goal.met or not fits:
        return False
    bound = solve_exactly(goal, box, limits, goal.report)
    goal.report(bound)
    return bound >= goal.cutoff


def _closed(goal: Goal, box: Box) -> Box:
    """The box with the bounds that LPs give its open sides."""
    tightener, n = Tightener(goal, relax(goal, box, goal.margin)), len(box[0])
    tightener.bound_variables()
    program = tightener.relaxation.program
    lower, upper, integer = program.lower[:n], program.upper[:n], goal.problem.model.integer
    return np.where(integer, np.floor(lower), lower), np.where(integer, np.ceil(upper), upper)


def _can_propagate(problem: Problem, box: Box) -> bool:
    return len(problem.model.row_lower) <= MOST_ROWS and bool(np.isfinite(box).all())


def _allowance(problem: Problem, box: Box, undecided: int) -> float:
    """The work that splitting gets."""
    widths, integer = box[1] - box[0], problem.model.integer
    variables = int((widths[~integer] > 0).sum())
    if variables > SPLIT_VARIABLES or np.log1p(widths[integer]).sum() > np.log(SPLIT_ASSIGNMENTS):
        return 0
    return BASE_BOXES / max(variables, 1) * 2 ** min(undecided / DOUBLING, 60)


def _entries(problem: Problem) -> int:
    """At most how many entries the MILP has."""
    networks = [placement.network for placement in problem.model.placements]
    return sum(net.n_neurons * (net.n_inputs + net.n_neurons // 2) for net in networks)


def _obstacle(problem: Problem) -> str:
    if _entries(problem) > MOST_ENTRIES:
        return _TOO_LARGE
    widths = problem.box[1] - problem.box[0]
    unbounded = any(np.isinf(widths[p.inputs]).any() for p in problem.model.placements)
    return _UNBOUNDED_INPUTS if unbounded else _TOO_FINE
