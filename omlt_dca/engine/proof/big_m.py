"""HiGHS on a relaxation: a binary for each bounded neuron, and a branch of ours for each other."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import MIP_TOLERANCE, MixedSolution, solve_mixed
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.relaxation import Relaxation

# Rounding in a row with a larger entry than this exceeds HiGHS's tolerance.
LARGEST_ENTRY = 1e7
# In scaled units, a point this far out lies beyond the kinks.
FAR = 1e6


def branch_with_highs(
    goal: Goal,
    relaxation: Relaxation,
    most_programs: int,
    nodes: int | None,
    on_bound: Callable[[float], None],
) -> float:
    program = relaxation.program
    if abs(np.r_[program.rows.data, program.cost]).max(initial=0) > LARGEST_ENTRY:
        return -np.inf
    stack, settled = [(-np.inf, relaxation)], np.inf

    def lowest(bound: float) -> float:
        return min([bound, settled, *(inherited for inherited, _ in stack)])

    for _ in range(most_programs):
        if not stack or goal.met:
            break
        inherited, node = stack.pop()
        found = _solve_node(goal, node, nodes, lambda bound: on_bound(lowest(bound)))
        bound = max(inherited, found.bound)
        if bound < goal.cutoff and (pair := _loose_pair(node, found)) is not None:
            stack += [(bound, node.capped(side[pair], 0.0)) for side in (node.y, node.v)]
        else:
            settled = min(settled, bound)
    return lowest(np.inf)


def _solve_node(
    goal: Goal, node: Relaxation, nodes: int | None, on_bound: Callable[[float], None]
) -> MixedSolution:
    """The result's bound is on the true cost."""
    model, program, context = goal.problem.model, node.with_binaries(), goal.context
    integer = np.arange(len(program.cost)) >= len(node.program.cost)
    integer[: model.n_variables] = model.integer
    shift = node.offset - MIP_TOLERANCE
    context.limits.check()
    if goal.seeking:  # the slack spans less than this gap, so the first point ends the MILP
        found = solve_mixed(program, integer, context, gap=2.0, nodes=nodes)
        bound = np.inf if found.status is Status.INFEASIBLE else -np.inf
    else:
        cutoff = goal.cutoff - shift + 2 * tolerances.GAIN
        found = solve_mixed(
            program, integer, context, cutoff=cutoff, on_bound=lambda b: on_bound(b + shift)
        )
        on_bound(bound := min(found.bound, cutoff) + shift)
    x = found.x
    if found.status is Status.UNBOUNDED and not (node.undecided & ~node.bounded).any():
        # The node is exact, so the walk from a far point in it finds the ray.
        far = replace(program, lower=program.lower.clip(-FAR), upper=program.upper.clip(max=FAR))
        x = solve_mixed(far, integer, context).x
    if x is not None:
        goal.descend(x[: model.n_variables])
    context.limits.check()
    return MixedSolution(found.status, found.x, bound)


def _loose_pair(node: Relaxation, found: MixedSolution) -> int | None:
    """The neuron without a binary that is furthest from complementary."""
    loose = np.flatnonzero(node.undecided & ~node.bounded)
    if not len(loose):
        return None
    if found.x is None:
        return int(loose[0])
    return int(loose[np.minimum(found.x[node.y], found.x[node.v])[loose].argmax()])
