"""The order of a proof: one pass of propagation, the search, boxes if they suit, then neurons."""

import numpy as np

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.proof.exact import Limits, solve_exactly
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.incumbent import Search, search_briefly
from omlt_dca.engine.proof.relaxation import Box, relax
from omlt_dca.engine.proof.splitting import Tree
from omlt_dca.engine.proof.tightening import Tightener
from omlt_dca.engine.runtime.events import Reason, Stop
from omlt_dca.engine.runtime.incumbents import Ledger
from omlt_dca.engine.settings import Settings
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
BRIEF = Limits(boxes=2000, neurons=32, nodes=400, programs=32)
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


def prove(ledger: Ledger, settings: Settings, start: Array, search: Search) -> None:
    """Search, then go on until the gap is closed or no point is left."""
    problem = ledger.problem
    if _can_propagate(problem, problem.box) and not problem.model.plain_rows.all():
        with ledger.phase("proof"):
            _reject(Tree(Goal(ledger), problem.box, Limits()).grow(0) is None, ledger)
    search_briefly(ledger, settings, start, search)
    with ledger.phase("proof"):
        if ledger.best is None:
            _reject(_exhaust(Goal(ledger), Limits()), ledger)
        if ledger.best and not problem.has_cost:
            ledger.bound, ledger.gap_closed = ledger.cost, True
        elif ledger.best and _exhaust(goal := Goal(ledger, settings.rel_gap), Limits()):
            goal.report(np.inf)
    if not ledger.gap_closed:
        ledger.remarks.append(_obstacle(problem))


def settle_feasibility(ledger: Ledger) -> None:
    """After a search that found no point: find one or prove that there is none, if that is easy."""
    if ledger.problem.unstable.sum() <= BRIEF_NEURONS and _entries(ledger.problem) <= BRIEF_ENTRIES:
        with ledger.phase("proof"):
            _reject(_exhaust(Goal(ledger), BRIEF), ledger)


def _reject(exhausted: bool, ledger: Ledger) -> None:
    if exhausted and ledger.best is None:
        raise Stop(Reason.INFEASIBLE, _INFEASIBLE)


def _exhaust(goal: Goal, limits: Limits) -> bool:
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
