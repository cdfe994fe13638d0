"""The route for integer inputs: iterated local search, with every move judged on the true network.

The best integer point of one region says little there, since a single flip leaves the region.
"""

import numpy as np

from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.integers import big_m_suits, big_m_will_finish, search_neighbourhoods
from omlt_dca.engine.local.moves import Climber
from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.lattice import Lattice
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.hosts.route import HostRoute
from omlt_dca.engine.search.hosts.settings import CLIMBS
from omlt_dca.engine.search.route import Round, RoundPlan, SearchHistory
from omlt_dca.network.graph import Array


def suits_climbing(lattice: Lattice) -> bool:
    """Whether integers decide everything, and moves can keep the equalities among them."""
    bounded = np.isfinite(lattice.upper - lattice.lower).all()
    return bool(lattice.integer.all() and bounded and lattice.disjoint)


class ClimbingRoute(HostRoute):
    description = "flips and swaps on the true networks, since integers decide every variable"

    def __init__(self, lattice: Lattice, options: Options) -> None:
        super().__init__(lattice.host, options)
        self.lattice, self.climber = lattice, Climber(lattice)
        layers = lattice.network.layers
        weights = sum(matrix.size for layer in layers for source, matrix in layer.terms if source)
        climbs = CLIMBS.climbs // (4 if weights > CLIMBS.large else 1)
        bits = np.log2(1 + lattice.upper - lattice.lower).sum()
        easy = bits <= CLIMBS.few_bits or big_m_will_finish(self.problem)
        self.plan = RoundPlan(climbs, 1 if easy else CLIMBS.patience, CLIMBS.most_rounds)

    def run(self, task: Round, context: Context) -> SearchHistory:
        rng, lattice = self.generator(task), self.lattice
        known = [(found.cost, found.z[lattice.free]) for found in task.history.minima]
        new: dict[bytes, Candidate] = {}
        with context.log.phase("integers"):
            base = self._first_point(task, rng, context)
            for number in range(task.starts):
                start = self._start(base, known if number % 2 else [], rng) if number else base
                patience = CLIMBS.tabu_steps if number % 8 in (2, 3) else 0
                u, merit = self.climber.climb(start, rng, context, patience)
                if all((u != other).any() for _, other in known):
                    known = sorted([*known, (merit, u)], key=lambda entry: entry[0])
                    if found := offer(self.problem, context, lattice.point(u)):
                        new[u.tobytes()] = found
        minima = sorted(new.values(), key=lambda found: found.cost)
        for found in minima[: CLIMBS.reported]:
            self.finish(found.z, context, set())
        return SearchHistory(minima)

    def close(self, best: Candidate | None, context: Context) -> None:
        if big_m_suits(self.problem):  # freeing a few of many neurons does less than a flip
            search_neighbourhoods(self.problem, best, context)

    def _first_point(self, task: Round, rng: np.random.Generator, context: Context) -> Array:
        """Moves keep the equalities, so one point that meets them must come from elsewhere."""
        if task.history.minima:
            return self._start(task.history.minima[0].z[self.lattice.free], [], rng)
        return Rounder(self.problem, context)(self.first_guess(task, rng))[self.lattice.free]

    def _start(
        self, base: Array, known: list[tuple[float, Array]], rng: np.random.Generator
    ) -> Array:
        if not known:
            return self.climber.shaken(base, min(2 * len(base), CLIMBS.fresh_shakes), rng)
        _, parent = known[min(rng.geometric(0.5), len(known)) - 1]
        return self.climber.shaken(parent, int(rng.integers(*CLIMBS.shakes)), rng)
