"""Basin hopping: redraw some variables of the best point, solve locally, and keep any gain.

A model with curved equalities, such as a flowsheet, has a local optimum for each mix of its units'
operating modes. Gradient descent meets such rows too loosely to tell those apart. A hop keeps most
of the best mix, so it can mend one unit at a time, and it needs no gradient search.
"""

import numpy as np

from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.route import Route
from omlt_dca.engine.search.settings import HOPS, ROUNDS


def hop_basins(route: Route, minima: list[Candidate], context: Context) -> None:
    """`minima` are distinct, best first. The more there prove to be, the longer it goes on."""
    problem, rng = route.problem, np.random.default_rng(route.options.seed)
    best, costs, misses = minima[0], [found.cost for found in minima], 0
    for _ in range(HOPS.most):
        if misses >= min(HOPS.misses_per_minimum * (len(costs) - 1), HOPS.most_misses):
            return
        context.limits.check()
        redrawn = rng.random(len(best.z)) < rng.uniform(*HOPS.redrawn)
        z = problem.clip(np.where(redrawn, rng.uniform(*problem.working), best.z))
        found, misses = route.descend(z, context, set()), misses + 1
        if found and min(abs(found.cost - cost) for cost in costs) > ROUNDS.worthwhile:
            costs.append(found.cost)
            if found.cost < best.cost:
                best, misses = found, 0
