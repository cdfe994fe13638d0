"""Settle a box with HiGHS: a binary for each bounded neuron, and a branch for each other one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.programs.mixed import MIP_TOLERANCE, MixedSolution, solve_mixed
from omlt_dca.engine.programs.program import Status
from omlt_dca.engine.proof.branching import Brancher
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.relaxation import Box, Relaxation, relax
from omlt_dca.engine.proof.tightening import Tightener

# With no more neurons of unknown sign, the MILP is quicker than the LPs that would shrink it.
FEW_NEURONS = 10
# Rounding in a row with a larger entry than this exceeds HiGHS's tolerance.
LARGEST_ENTRY = 1e8
# In scaled units, a point this far out lies beyond the kinks.
FAR = 1e6


@dataclass(frozen=True)
class Limits:
    """Limits on work, which are the same on any machine."""

    boxes: float = np.inf
    neurons: float = np.inf  # of unknown sign in a MILP
    nodes: int | None = None  # in one MILP
    branches: int = 4096  # on neurons without bounds


def solve_exactly(
    goal: Goal, box: Box, limits: Limits, on_bound: Callable[[float], None] = lambda bound: None
) -> float:
    """A bound for the box: infinite if nothing in it lies below the cut-off."""
    bound = _solve(goal, relax(goal, box, goal.margin), limits, on_bound)
    if goal.seeking and not goal.met and bound < goal.cutoff and limits.nodes is None:
        # The point may have needed the margin. Without that, only a point counts, and no proof.
        _solve(goal, relax(goal, box, 0.0), limits, on_bound)
    return bound


def _solve(
    goal: Goal, relaxation: Relaxation, limits: Limits, on_bound: Callable[[float], None]
) -> float:
    program = relaxation.program
    too_large = abs(np.r_[program.rows.data, program.cost]).max(initial=0) > LARGEST_ENTRY
    if too_large or relaxation.undecided.sum() > limits.neurons:
        return -np.inf
    if relaxation.undecided.sum() > FEW_NEURONS or not relaxation.bounded.all():
        relaxation = Tightener(goal, relaxation).run(on_bound)
    if (
        program.squares is None
        and not goal.problem.model.integer.any()
        and relaxation.bounded.all()
    ):
        bound = Brancher(goal, relaxation).run(limits.nodes or np.inf, on_bound)
        if goal.met or bound >= goal.cutoff:
            return bound
    stack, settled = [(-np.inf, relaxation)], np.inf
    for _ in range(limits.branches):
        if not stack or goal.met:
            break
        inherited, node = stack.pop()
        others = min([settled, *(bound for bound, _ in stack)])
        found = _solve_node(goal, node, limits, on_bound, others)
        bound = max(inherited, found.bound)
        if bound < goal.cutoff and (pair := _loose_pair(node, found)) is not None:
            stack += [(bound, node.capped(side[pair], 0.0)) for side in (node.y, node.v)]
        else:
            settled = min(settled, bound)
    return min([settled, *(bound for bound, _ in stack)])


def _solve_node(
    goal: Goal, node: Relaxation, limits: Limits, on_bound: Callable[[float], None], others: float
) -> MixedSolution:
    """`others` is the bound on the rest of the box. The result's bound is on the true cost."""
    model, program = goal.problem.model, node.with_binaries()
    integer = np.arange(len(program.cost)) >= len(node.program.cost)
    integer[: model.n_variables] = model.integer
    shift = node.offset - MIP_TOLERANCE

    def report(bound: float) -> None:
        on_bound(min(bound + shift, others))

    goal.ledger.check()
    if goal.seeking:  # the slack spans less than this gap, so the first point ends the MILP
        found = solve_mixed(program, integer, goal.ledger, gap=2.0, nodes=limits.nodes)
        bound = np.inf if found.status is Status.INFEASIBLE else -np.inf
    else:
        cutoff = goal.cutoff - shift + tolerances.GAIN
        found = solve_mixed(program, integer, goal.ledger, cutoff=cutoff, on_bound=report)
        report(found.bound)
        bound = min(found.bound, cutoff) + shift
    if found.x is not None:
        goal.descend(found.x[: model.n_variables])
    elif found.status is Status.UNBOUNDED and not (node.undecided & ~node.bounded).any():
        _follow_ray(goal, node)
    goal.ledger.check()
    return MixedSolution(found.status, found.x, bound)


def _follow_ray(goal: Goal, node: Relaxation) -> None:
    """The node is exact and unbounded, so the walk from a far point in it finds the ray."""
    program = node.with_binaries()
    integer = np.arange(len(program.cost)) >= len(node.program.cost)
    integer[: goal.problem.model.n_variables] = goal.problem.model.integer
    far = replace(program, lower=program.lower.clip(-FAR), upper=program.upper.clip(max=FAR))
    if (x := solve_mixed(far, integer, goal.ledger).x) is not None:
        goal.descend(x[: goal.problem.model.n_variables])


def _loose_pair(node: Relaxation, found: MixedSolution) -> int | None:
    """The neuron without a binary that is furthest from complementary."""
    loose = np.flatnonzero(node.undecided & ~node.bounded)
    if not len(loose):
        return None
    if found.x is None:
        return int(loose[0])
    return int(loose[np.minimum(found.x[node.y], found.x[node.v])[loose].argmax()])
