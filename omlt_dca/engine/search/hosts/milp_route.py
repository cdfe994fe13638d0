"""The route for a MILP around networks: HiGHS searches the integers, around local models.

A round gathers smoothed planes on the LP relaxation, dives for a first point, and solves the whole
MILP on those planes, which settles the broad shape of the answer. It then improves the best point
in neighbourhoods: some integers that lie near one another are freed, and the others are held.
"""

import numpy as np

from omlt_dca.engine.local.hosts.completion import InputSampler
from omlt_dca.engine.local.hosts.outer import OuterApproximation
from omlt_dca.engine.local.hosts.settings import OUTER
from omlt_dca.engine.local.hosts.successive import Descent
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.gradient_route import GradientRoute
from omlt_dca.engine.search.hosts.route import HostRoute
from omlt_dca.engine.search.hosts.settings import MILP
from omlt_dca.engine.search.route import Round, RoundPlan, SearchHistory


class MilpRoute(HostRoute):
    description = "HiGHS on the host's integers, around planes in place of the networks"

    def __init__(self, host: Host, options: Options) -> None:
        super().__init__(host, options)
        self.sampler = InputSampler(host) if host.inputs.sum() <= MILP.sampled_inputs else None
        self.plan = RoundPlan(1, MILP.patience, MILP.most_rounds)

    def run(self, task: Round, context: Context) -> SearchHistory:
        rng = self.generator(task)
        with context.log.phase("integers"):
            outer = OuterApproximation(self.host, context, rng)
            best = self._from_relaxation(outer, task, self._from_samples(outer, rng), rng)
            best = best and self._improve(outer, best, rng)
        return SearchHistory([best.found] if best and best.found else [])

    def close(self, best: Candidate | None, context: Context) -> None:
        """Its rounds have searched their neighbourhoods. If planes misled them, do without."""
        if best is None:
            route = GradientRoute(self.problem, self.options)
            route.run(Round(0, route.plan.starts, SearchHistory()), context)

    def _from_samples(self, outer: OuterApproximation, rng: np.random.Generator) -> Descent | None:
        """Complete sampled inputs. In a small box around them, few integers are left to choose."""
        best, links, n = None, np.ones(self.host.n_links, dtype=bool), self.host.n
        for z, box in self.sampler.boxes(rng, outer.context) if self.sampler else ():
            lower, upper = outer.lps.bounds()
            lower[:n], upper[:n] = np.maximum(lower[:n], box[0]), np.minimum(upper[:n], box[1])
            planes = outer.smoothed(z, links, MILP.neighbourhood_width)
            best = outer.settle(planes, (lower, upper), _cost(best)) or best
        return best

    def _from_relaxation(
        self, outer: OuterApproximation, task: Round, best: Descent | None, rng: np.random.Generator
    ) -> Descent | None:
        width = MILP.widths[task.number % len(MILP.widths)]
        if (planes := outer.relax(self.first_guess(task, rng), width)) is None:
            return best
        best = min(best, outer.dive(width), key=_cost)
        if best and outer.integer.sum() > MILP.most_integers:
            return best
        return min(best, outer.settle(planes, outer.lps.bounds(), gap=OUTER.first_gap), key=_cost)

    def _improve(
        self, outer: OuterApproximation, best: Descent, rng: np.random.Generator
    ) -> Descent:
        """Search neighbourhoods, each around the integers that were freed least since a gain."""
        host, integers = self.host, np.flatnonzero(outer.integer)
        bounds, visits = outer.lps.bounds(), np.zeros(len(integers))
        for number in range(MILP.most_neighbourhoods):
            if visits.mean() >= MILP.sweeps:
                break
            seeds = np.zeros(outer.lps.size)
            seeds[integers[np.argmin(visits + rng.random(len(visits)))]] = 1
            within = outer.holding(best.x, seeds, bounds)
            freed = (within[0] < within[1])[integers] | (bounds[0] == bounds[1])[integers]
            visits += freed
            links = np.ones(host.n_links, dtype=bool)
            links[best.binding.links] = False
            width = MILP.neighbourhood_width * (number % 2)
            planes = best.binding + outer.smoothed(best.x[: host.n], links, width)
            if better := outer.settle(planes, within, _cost(best)):
                best, visits = better, visits * 0.5
        return best


def _cost(descent: Descent | None) -> float:
    return descent.found.cost if descent and descent.found else np.inf
