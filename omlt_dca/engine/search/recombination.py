"""Assemble one point from the best parts of many, in a model of several networks.

With K networks that hardly interact, a start is right in all of them once in exponentially many
tries, while some start is right in each.
"""

import numpy as np

from omlt_dca.engine.runtime.events import Journal
from omlt_dca.engine.search.gradient import Scout, Swarm
from omlt_dca.network.graph import Array

# Each part costs a forward pass of the whole model, so beyond this many, networks are grouped.
MOST_PARTS = 32


def recombine(scout: Scout, swarm: Swarm, base: Array | None, journal: Journal) -> Swarm | None:
    """Part by part, give `base` (or the best start) the inputs of whichever start suits it best."""
    problem = scout.problem
    owner = np.full(problem.model.n_variables, -1)
    for number, placement in enumerate(problem.model.placements):
        owner[placement.inputs] = number * MOST_PARTS // len(problem.model.placements)
    owner = np.where(scout.width[:, 0] > 0, owner[scout.free], -1)
    parts = np.unique(owner[owner >= 0])
    if len(parts) < 3 or problem.model.integer.any():
        return None
    child = swarm.keep(swarm.ranking()[:1])
    if base is not None:
        child.x[:, 0] = base[scout.free]
    for part in parts:
        if journal.remaining() <= 0:
            break
        trials = np.hstack([child.x, np.where((owner == part)[:, None], swarm.x, child.x)])
        trials, values = scout.lagrangian(trials, child.multipliers)
        child.x[:, 0] = trials[:, np.argmin(np.nan_to_num(values, nan=np.inf))]
    return child
