"""The exact finish: walk from linear region to linear region, and certify where it ends.

Within one activation pattern the problem is convex. At its solution, a neuron on its kink whose
surplus has a negative reduced cost gains from the other sign, so it flips. When none is left, the
multipliers of y and v at every kink are non-negative: the point is strongly stationary, and so a
local minimum.
"""

import hashlib
from collections import deque
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.local.condensed import NONE, Iterate
from omlt_dca.engine.local.dca import is_complementary, offer
from omlt_dca.engine.local.settings import REGIONS
from omlt_dca.engine.local.subproblem import Subproblem
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Grade, Step
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.graph import Array


def walk(
    problem: Problem,
    z: Array,
    context: Context,
    solved: set[bytes] | None = None,
    rho: float | None = None,
) -> Candidate | None:
    """Descend from z with the integers held. None if no feasible point is reached.

    The walk ends early in a region that is in `solved`, and adds its own regions to that set.
    With `rho`, each region is recorded as an iteration.
    """
    subproblem = Subproblem(problem, context, z)
    found = subproblem.restricted()
    if found is Status.INFEASIBLE:
        found = _find_feasible_region(subproblem)
    best, least, stalls, path = None, np.inf, 0, set()
    trail: deque[Array] = deque(maxlen=REGIONS.trail)
    try:
        while isinstance(found, Iterate):
            if rho is not None:
                context.log.record(Step("region", found.z, found.cost, found.cost, 0.0, rho))
            best = offer(problem, context, found.z) or best
            path.add(key := _region_key(subproblem))
            if solved and key in solved:
                return best
            flips = _flips(problem, found)
            if not flips.any():
                return _graded(problem, context, found, Grade.STRONGLY_STATIONARY) or best
            trail.append(found.z)
            if (
                len(trail) == REGIONS.trail
                and (ahead := _extrapolate(problem, trail[0], found)) is not None
            ):
                subproblem.move_to(ahead)
            elif stalls < REGIONS.most_stalls:
                subproblem.pattern = subproblem.pattern ^ flips
            elif (grade := _examine(subproblem, found)) is not None:
                return _graded(problem, context, found, grade) or best
            least, found = min(least, found.cost), subproblem.restricted()
            if isinstance(found, Iterate) and found.cost < least - tolerances.GAIN:
                stalls = 0
            elif (stalls := stalls + 1) > 2 * REGIONS.most_stalls:
                return best
    finally:
        if solved is not None:
            solved |= path
    if found is Status.UNBOUNDED:  # every point of a region is a point of the true network
        raise Stop(Reason.UNBOUNDED)
    return best


def _extrapolate(problem: Problem, earlier: Array, found: Iterate) -> Array | None:
    """A better feasible point further along the walk's direction, if there is one."""
    points = problem.clip(
        found.z[:, None] + np.outer(found.z - earlier, 2.0 ** np.arange(*REGIONS.line_search))
    )
    costs, violations = problem.evaluate(points)
    costs[~(violations <= tolerances.SOLVER)] = np.inf
    return points[:, costs.argmin()] if costs.min() < found.cost - tolerances.RESIDUAL else None


def _find_feasible_region(subproblem: Subproblem) -> Iterate | Status:
    """The elastic phase: the same walk, on the amount by which the rows are missed."""
    least, stalls = np.inf, 0
    while stalls <= REGIONS.most_stalls:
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
    return flips & (found.surplus_costs < -tolerances.PRICE)


def _kinks(problem: Problem, found: Iterate) -> Array:
    """The neurons on a kink, less those whose input is constant near the point."""
    network, model = problem.network, problem.model
    moves = [((model.lower < model.upper) & ~model.integer).astype(float)]
    kinks = problem.unstable & (abs(found.a) <= tolerances.KINK)
    for source, layer in enumerate(network.layers[:-1], 1):
        moved = sum((abs(m) @ moves[s] for s, m in layer.terms), np.zeros(layer.size)) > 0
        if (place := network.neurons.get(source)) is not None:
            kinks[place] &= moved
            moved &= found.a[place] >= -tolerances.KINK
        moves.append(moved.astype(float))
    return kinks


def _examine(subproblem: Subproblem, vertex: Iterate) -> Grade | None:
    """Branch on the kinks of a vertex. None if a better region was found, and moved to.

    Relaxing kinks gives a bound on all the regions that differ in them. At the root, that asks
    whether *any* multipliers make the point strongly stationary.
    """
    stack = [(subproblem.pattern, _kinks(subproblem.problem, vertex))]
    for branches in range(REGIONS.most_branches):
        (subproblem.pattern, undecided), subproblem.relaxed = stack.pop(), NONE
        found = subproblem.priced(undecided)
        if not isinstance(found, Iterate):
            subproblem.relaxed = NONE
            return None if found is Status.UNBOUNDED else Grade.DEGENERATE
        if found.cost < vertex.cost - tolerances.GAIN:
            pattern = subproblem.pattern.copy()
            pattern[subproblem.relaxed] = found.a[subproblem.relaxed] > 0
            if is_complementary(found):
                subproblem.pattern, subproblem.relaxed = pattern, NONE
                return None
            chosen = np.arange(len(pattern)) == found.overlap.argmax()
            stack += [(pattern ^ chosen, undecided & ~chosen), (pattern, undecided & ~chosen)]
        elif not stack:
            return Grade.LOCAL_MINIMUM if branches else Grade.STRONGLY_STATIONARY
    return Grade.DEGENERATE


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


def _region_key(subproblem: Subproblem) -> bytes:
    values = np.rint(subproblem.z[subproblem.problem.model.integer]).astype(int)
    return hashlib.blake2b(subproblem.pattern.tobytes() + values.tobytes(), digest_size=12).digest()
