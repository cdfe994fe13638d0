"""Finite bounds for variables that have none, from the rows and the cut-off."""

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.implied_bounds import Propagator, column_bounds, same_box
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.network.graph import Box


def closed_box(goal: Goal) -> Box:
    """The problem's box, after interval arithmetic through the networks, rows and linear cost."""
    model, box = goal.problem.model, goal.problem.box
    if np.isfinite(box).all():
        return box
    limit, margin = np.inf if goal.phase_one else goal.cutoff, tolerances.CONTRADICTION
    signals = np.arange(len(model.signals.offset))
    rows = model.signals.rows(np.r_[signals[model.layout.rows], model.layout.cost])
    lower, upper = np.r_[model.row_lower, -np.inf] - margin, np.r_[model.row_upper, limit] + margin
    propagator = Propagator(rows, lower, upper)
    for _ in range(50):
        goal.check()
        with np.errstate(all="ignore"):
            found = propagator.tighten(column_bounds(model, box), model.integer)
        before, box = box, (np.fmax(box[0], found[0]), np.fmin(box[1], found[1]))
        if (box[0] > box[1]).any():  # nothing is left, which the trees show on any part of it
            return np.fmin(*box), np.fmax(*box)
        if same_box(before, box) or np.isfinite(box).all():
            break
    return box
