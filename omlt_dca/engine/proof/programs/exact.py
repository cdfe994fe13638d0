"""Settle a box exactly: tighten its relaxation, then branch on what is left."""

import numpy as np

from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.programs.lp_tree import LpTree
from omlt_dca.engine.proof.programs.milp_tree import MilpTree
from omlt_dca.engine.proof.programs.relaxation import Relaxation, relax
from omlt_dca.engine.proof.programs.tightening import Tightener
from omlt_dca.engine.proof.tree import OnBound
from omlt_dca.network.graph import Box

FEW_NEURONS = 10  # branching on them is quicker than the LPs that would tighten them
LARGEST_ENTRY = 1e7  # beyond it, the rounding in a row exceeds HiGHS's tolerance
MOST_MILPS = 4096


def solve_exactly(goal: Goal, box: Box, on_bound: OnBound = lambda bound: None) -> float:
    """A bound on the box, which reaches the cut-off if nothing there lies below it."""
    bound = _solve(goal, relax(goal, box, goal.margin), on_bound)
    if goal.phase_one and not goal.met and bound < goal.cutoff:
        # The point may have needed the margin. Without that, only a point counts, and no proof.
        _solve(goal, relax(goal, box, 0.0), on_bound)
    return bound


def _solve(goal: Goal, relaxation: Relaxation, on_bound: OnBound) -> float:
    finite = np.isfinite([relaxation.program.lower, relaxation.program.upper]).all()
    if relaxation.unstable.sum() > FEW_NEURONS or not (finite and relaxation.bounded.all()):
        relaxation = Tightener(goal, relaxation).run(on_bound)
    bound, bounded, program = -np.inf, relaxation.bounded.all(), relaxation.program
    if bounded and not goal.problem.model.is_discrete:
        bound = LpTree(goal, relaxation, on_bound).run()
        if goal.met or bound >= goal.cutoff or relaxation.curves:
            return bound
    largest = abs(np.r_[program.rows.data, program.cost]).max(initial=0)
    if largest > LARGEST_ENTRY or (relaxation.curves and not bounded):
        return bound
    return MilpTree(goal, relaxation, bound, on_bound).run(MOST_MILPS)
