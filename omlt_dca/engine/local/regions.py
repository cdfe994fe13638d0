"""The exact finish: walk from linear region to linear region, and certify where it ends.

Within one activation pattern the problem is convex. At its solution, a neuron on its kink whose
surplus has a negative reduced cost gains from the other sign, so it flips. When none is left, the
multipliers of y and v at every kink are non-negative: the point is strongly stationary, and so a
local minimum. In a curved model a region's solution is only a first-order point, so a second-order
check follows.
"""

import hashlib
from collections import deque
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.local.condensed import Iterate
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.degenerate import examine_vertex
from omlt_dca.engine.local.second_order import find_escape
from omlt_dca.engine.local.subproblem import Subproblem
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Grade, Step
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.graph import Array

# Ties can cycle. After this many flips without a gain, the vertex is examined instead.
MOST_STALLS = 3
# A long walk zigzags down a valley, whose direction shows over this many regions. It then tries
# these multiples of that direction.
TRAIL, LINE_SEARCH = 4, 2.0 ** np.arange(-2, 5)


def walk(
    problem: Problem,
    z: Array,
    context: Context,
    solved: set[bytes] | None = None,
    rho: float | None = None,
) -> Candidate | None:
    """Descend from z with the integers held, within z's cell.
    None if no feasible point is reached.

    The walk ends early in a region that is in `solved`, and adds its own regions to that set.
    With `rho`, each region is recorded as an iteration.
    """
    if problem.model.trees:  # a region's name says nothing of the cell
        problem, solved = problem.in_cell(z), None
    subproblem, path = Subproblem(problem, context, z), set[bytes]()
    try:
        best = _descend(subproblem, path, solved or set(), rho)
        if best is None and problem.curved:
            best = offer(problem, context, subproblem.z)
        return best
    finally:
        if solved is not None:
            solved |= path


def _descend(
    subproblem: Subproblem, path: set[bytes], solved: set[bytes], rho: float | None
) -> Candidate | None:
    problem, context = subproblem.problem, subproblem.context
    found = subproblem.restricted()
    if found is Status.INFEASIBLE and (problem.unstable.any() or not problem.curved):
        found = _find_feasible_region(subproblem)
    best, least, stalls = None, np.inf, 0
    trail: deque[Array] = deque(maxlen=TRAIL)
    while isinstance(found, Iterate):
        if rho is not None:
            context.log.record(Step("region", found.z, found.cost, found.cost, 0.0, rho))
        best = offer(problem, context, found.z) or best
        path.add(key := _region_key(subproblem, found))
        if key in solved:
            return best
        trail.append(found.z)
        if (grade := _next_region(subproblem, found, trail, stalls)) is not None:
            if isinstance(outcome := _second_order(subproblem, found, grade), Grade):
                return _graded(problem, context, found, outcome) or best
            found, stalls = outcome, 0
            continue
        least, found = min(least, found.cost), subproblem.restricted()
        if isinstance(found, Iterate) and found.cost < least - tolerances.GAIN:
            stalls = 0
        elif (stalls := stalls + 1) > 2 * MOST_STALLS:
            return best
    if found is Status.UNBOUNDED:  # every point of a region is a point of the true network
        offer(problem, context, subproblem.z)  # in a curved model, the only evidence
        raise Stop(Reason.UNBOUNDED)
    return best


def _next_region(
    subproblem: Subproblem, found: Iterate, trail: deque[Array], stalls: int
) -> Grade | None:
    """Move the sub-problem to a region that should be better, or else grade the point."""
    problem = subproblem.problem
    if not (flips := _flips(problem, found)).any():
        return Grade.STRONGLY_STATIONARY
    if len(trail) == TRAIL and (z := _extrapolate(problem, trail[0], found)) is not None:
        subproblem.move_to(z)
    elif stalls < MOST_STALLS:
        subproblem.pattern = subproblem.pattern ^ flips
    else:
        outcome = examine_vertex(problem, subproblem.pattern, found, subproblem.context)
        if isinstance(outcome, Grade):
            return outcome
        subproblem.pattern = outcome
    return None


def _second_order(subproblem: Subproblem, found: Iterate, grade: Grade) -> Iterate | Status | Grade:
    """A lower point beyond a saddle or a maximum. Otherwise the grade that the point deserves."""
    if not subproblem.problem.curved or subproblem.region is None:
        return grade
    if (escape := find_escape(subproblem.problem, *subproblem.region, found)) is None:
        return grade
    subproblem.move_to(escape.z)
    beyond = subproblem.restricted()
    lower = isinstance(beyond, Iterate) and beyond.cost < found.cost - tolerances.GAIN
    if lower or beyond is Status.UNBOUNDED:
        return beyond
    return grade if isinstance(beyond, Iterate) and not escape.certain else Grade.FEASIBLE


def _extrapolate(problem: Problem, earlier: Array, found: Iterate) -> Array | None:
    """A better feasible point further along the walk's direction, if there is one."""
    points = problem.clip(found.z[:, None] + np.outer(found.z - earlier, LINE_SEARCH))
    if (
        problem.dense
        and (problem.model.row_lower == problem.model.row_upper)[~problem.model.host_rows].any()
    ):
        points = problem.completed(points)  # or all would miss those equalities
    costs, violations = problem.evaluate(points)
    costs[~(violations <= tolerances.SOLVER)] = np.inf
    return points[:, costs.argmin()] if costs.min() < found.cost - tolerances.RESIDUAL else None


def _find_feasible_region(subproblem: Subproblem) -> Iterate | Status:
    """The elastic phase: the same walk, on the amount by which the rows are missed."""
    least, stalls = np.inf, 0
    while stalls <= MOST_STALLS:
        found = subproblem.restricted(elastic=True)
        if not isinstance(found, Iterate):
            break
        if found.cost <= tolerances.FEASIBLE:
            return subproblem.restricted()
        flips = _flips(subproblem.problem, found)
        if not flips.any():
            break
        stalls = 0 if found.cost < least - tolerances.GAIN else stalls + 1
        least = min(least, found.cost)
        subproblem.pattern = subproblem.pattern ^ flips
    return Status.INFEASIBLE


def _flips(problem: Problem, found: Iterate) -> Array:
    flips = problem.unstable & (abs(found.a) <= tolerances.KINK)
    return flips & (found.surplus_costs < -tolerances.GAIN)


def _graded(problem: Problem, context: Context, found: Iterate, grade: Grade) -> Candidate | None:
    """The certificate is about the region's map, so the true network must agree with it."""
    candidate = offer(problem, context.aside(), found.z)
    if candidate is None or abs(candidate.cost - found.cost) > tolerances.RESIDUAL * (
        1 + abs(found.cost)
    ):
        return None
    candidate = replace(
        candidate, grade=grade, multipliers=found.multipliers, reduced=found.reduced
    )
    context.log.record(candidate)
    return candidate


def _region_key(subproblem: Subproblem, found: Iterate) -> bytes:
    """A curved region may hold several minima, so there the cost is part of its name."""
    values = np.rint(subproblem.z[subproblem.problem.model.integer]).astype(int)
    if subproblem.problem.curved:
        values = np.r_[values, np.rint(found.cost / tolerances.RESIDUAL)]
    return hashlib.blake2b(subproblem.pattern.tobytes() + values.tobytes(), digest_size=12).digest()
