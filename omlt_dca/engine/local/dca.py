"""The difference-of-convex algorithm: Algorithm 1 of Liu and Dvorkin.

It minimises  f = cost + rho y'v,  where  y'v = |y + v|^2 / 4 - |y - v|^2 / 4.  Each step replaces
the concave half by its tangent at the *anchor* a_k = y_k - v_k, and solves the convex rest.
"""

from collections import deque

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.local.condensed import Iterate
from omlt_dca.engine.local.subproblem import Subproblem
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Step
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.graph import Array

# Steps gain about 1e-7 for thousands of iterations, so the default must lie well below that.
TOLERANCE = 1e-11
# When DCA stalls at y'v > 0, it doubles rho and goes back this many steps, at most this often.
STEP_BACK, MOST_RAISES = 10, 30
# Checking an iterate on the true network costs half a step, and late steps are tiny.
CHECK_EVERY = 20


def run_dca(
    subproblem: Subproblem,
    z: Array,
    rho: float,
    tolerance: float | None,
    raises: int = MOST_RAISES,
    most_steps: float = np.inf,
) -> Iterate | Status:
    """Iterate from z until f falls by no more than `tolerance`, which is in the user's units.

    If y'v is not yet 0 then, it doubles rho, steps back and goes on, up to `raises` times.
    """
    problem, context = subproblem.problem, subproblem.context
    tolerance = TOLERANCE if tolerance is None else tolerance / problem.units.cost
    anchor, weights = problem.neuron_inputs(z), penalty_weights(problem, rho)
    anchors: deque[Array] = deque(maxlen=STEP_BACK)
    steps, previous = 0, np.inf  # the start solves no sub-problem, so f may rise from it
    iterate: Iterate | Status = Status.FAILED
    try:
        while steps < most_steps:
            if not isinstance(iterate := subproblem.solve(anchor, weights), Iterate):
                break
            penalised = iterate.cost + float(weights @ iterate.products)
            overlap = float(iterate.products @ problem.neuron_units**2)
            context.log.record(Step("dca", iterate.z, iterate.cost, penalised, overlap, rho))
            if steps < CHECK_EVERY or steps % CHECK_EVERY == 0:
                offer(problem, context, iterate.z)
            if (steps := steps + 1).bit_count() == 1:
                _reject_ray(subproblem)
            anchors.append(iterate.a)
            if previous - penalised > tolerance or tolerance == 0:
                anchor, previous = iterate.a, penalised
            elif is_complementary(iterate) or not raises:
                break
            else:
                rho, weights = 2 * rho, 2 * weights
                anchor, previous, raises = anchors[0], np.inf, raises - 1
    finally:  # a limit, a callback or Ctrl-C must not lose the last point
        if isinstance(iterate, Iterate):
            offer(problem, context, iterate.z)
    return iterate


def _reject_ray(subproblem: Subproblem) -> None:
    """Stop if the present region is unbounded. DCA would follow it for ever, in small steps."""
    problem, model = subproblem.problem, subproblem.problem.model
    if not np.isfinite(model.upper - model.lower).all():
        region = Subproblem(problem, subproblem.context, subproblem.z).restricted()
        if region is Status.UNBOUNDED:
            raise Stop(Reason.UNBOUNDED)


def offer(problem: Problem, context: Context, z: Array) -> Candidate | None:
    """Record a point if it is feasible on the true network."""
    if problem.model.trees:
        z = np.clip(z, *problem.cell(z))
    cost, violation = problem.evaluate(z)
    context.charge(problem.work)
    if not (violation <= tolerances.FEASIBLE and np.isfinite(cost) and problem.is_integral(z)):
        return None
    candidate = Candidate(z, float(cost))
    context.log.record(candidate)
    return candidate


def is_complementary(iterate: Iterate) -> bool:
    return bool(iterate.overlap.max(initial=0) <= tolerances.COMPLEMENTARY)


def penalty_weights(problem: Problem, rho: float) -> Array:
    """The scaled weight on each neuron's y v, for rho y'v in the network's own units."""
    return problem.unstable * rho * problem.neuron_units**2 / problem.units.cost


def rho_unit(problem: Problem) -> float:
    """The user's rho that makes the mean scaled weight 1."""
    units = problem.neuron_units[problem.unstable]
    return problem.units.cost / (float(np.mean(units**2)) if len(units) else 1.0)
