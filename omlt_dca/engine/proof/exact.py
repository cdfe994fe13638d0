"""Settle a box exactly: tighten its relaxation, then branch on what is left."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omlt_dca.engine.proof.big_m import branch_with_highs
from omlt_dca.engine.proof.branching import Brancher
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.relaxation import Box, Relaxation, relax
from omlt_dca.engine.proof.tightening import Tightener

# With no more neurons of unknown sign, branching is quicker than the LPs that would shorten it.
FEW_NEURONS = 10


@dataclass(frozen=True)
class WorkLimits:
    """WorkLimits on work, which are the same on any machine."""

    boxes: float = np.inf
    neurons: float = np.inf  # of unknown sign in an exact solve
    nodes: int | None = None  # in one tree of LPs
    programs: int = 4096  # MILPs, when neurons without bounds are branched on


def solve_exactly(
    goal: Goal, box: Box, limits: WorkLimits, on_bound: Callable[[float], None] = lambda bound: None
) -> float:
    """A bound on the box, which reaches the cut-off if nothing there lies below it."""
    bound = _solve(goal, relax(goal, box, goal.margin), limits, on_bound)
    if goal.seeking and not goal.met and bound < goal.cutoff and limits.nodes is None:
        # The point may have needed the margin. Without that, only a point counts, and no proof.
        _solve(goal, relax(goal, box, 0.0), limits, on_bound)
    return bound


def _solve(
    goal: Goal, relaxation: Relaxation, limits: WorkLimits, on_bound: Callable[[float], None]
) -> float:
    undecided, bound = relaxation.undecided.sum(), -np.inf
    if undecided > limits.neurons:
        return bound
    if undecided > FEW_NEURONS or not relaxation.bounded.all():
        relaxation = Tightener(goal, relaxation).run(on_bound)
    if relaxation.bounded.all() and not goal.problem.model.integer.any():
        brancher = Brancher(goal, relaxation)
        bound = brancher.run(limits.nodes or np.inf, on_bound)
        if goal.met or bound >= goal.cutoff or brancher.nodes >= (limits.nodes or np.inf):
            return bound
    return max(bound, branch_with_highs(goal, relaxation, limits.programs, limits.nodes, on_bound))
