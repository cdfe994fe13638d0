"""Assemble one point from the best parts of many, in a model of several networks.

With K networks that hardly interact, a start is right in all of them once in exponentially many
tries, while some start is right in each.
"""

import numpy as np

from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.search.gradient import Batch, GradientDescent
from omlt_dca.engine.search.settings import GRADIENT
from omlt_dca.network.graph import Array


def recombine(
    descent: GradientDescent, batch: Batch, base: Array | None, context: Context
) -> Batch | None:
    """Part by part, give `base` (or the best start) the inputs of whichever start suits it best."""
    problem = descent.problem
    owner = np.full(problem.model.n_variables, -1)
    for number, placement in enumerate(problem.model.placements):
        owner[placement.inputs] = number * GRADIENT.most_parts // len(problem.model.placements)
    owner = np.where(descent.width[:, 0] > 0, owner[descent.free], -1)
    parts = np.unique(owner[owner >= 0])
    if len(parts) < 3 or problem.model.integer.any():
        return None
    child = batch.keep(batch.ranking()[:1])
    if base is not None:
        child.x[:, 0] = base[descent.free]
    for part in parts:
        if context.limits.remaining() <= 0:
            break
        trials = np.hstack([child.x, np.where((owner == part)[:, None], batch.x, child.x)])
        trials, values = descent.lagrangian(trials, child.multipliers)
        child.x[:, 0] = trials[:, np.argmin(np.nan_to_num(values, nan=np.inf))]
    return child
