"""The route for a large LP or QP around networks, which keeps the host sparse and warm in HiGHS.

Successive LPs descend on the whole host. Between descents, gradient search looks for other basins
in the networks' inputs alone, with cuts from those LPs in place of the host.
"""

from dataclasses import replace

import numpy as np

from omlt_dca.engine.backends.program import Solution, Status
from omlt_dca.engine.local.hosts.planes import Planes
from omlt_dca.engine.local.hosts.successive import SuccessiveLps
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.budget import plan_budget
from omlt_dca.engine.search.exploration import explore
from omlt_dca.engine.search.gradient import GradientDescent
from omlt_dca.engine.search.hosts.reduced import ReducedHost
from omlt_dca.engine.search.hosts.route import HostRoute
from omlt_dca.engine.search.hosts.settings import SPARSE
from omlt_dca.engine.search.route import Round, RoundPlan, SearchHistory
from omlt_dca.network.graph import Array


class SparseRoute(HostRoute):
    description = "successive LPs on the sparse host, and gradient search on the networks' inputs"

    def __init__(self, host: Host, options: Options) -> None:
        super().__init__(host, options)
        self.plan = RoundPlan(
            SPARSE.searches * SPARSE.descents, SPARSE.patience, SPARSE.most_rounds
        )
        self._optimum: Solution | None = None  # of the host alone: the same on every worker

    def run(self, task: Round, context: Context) -> SearchHistory:
        rng, reduced = self.generator(task), ReducedHost(self.host)
        with context.log.phase("planes"):
            lps = self._warm(context)
            z = self._nudged(task.history.minima[0].z, rng) if task.history.minima else None
            if task.given is not None and np.isfinite(task.given[self.host.inputs]).all():
                z = np.nan_to_num(task.given)
            minima = [self._descend(lps, z, reduced)]
        while len(minima) <= task.starts:
            with context.log.phase("scout"):
                points = self._other_basins(reduced, rng, context)
            with context.log.phase("planes"):
                minima += [self._descend(lps, z, reduced) for z in points]
        return SearchHistory([found for found in minima if found])

    def _nudged(self, z: Array, rng: np.random.Generator) -> Array:
        """A neighbouring basin may be a little better, and the cuts are too coarse to show it."""
        return self.problem.clip(z + SPARSE.nudge * rng.normal(size=len(z)))

    def _warm(self, context: Context) -> SuccessiveLps:
        """The host at the basis of its own optimum, which is solved for only once."""
        if self._optimum is None:
            cold = SuccessiveLps(self.host, context)
            self._optimum = cold.solve(cold.bounds())
        lps = SuccessiveLps(self.host, context)
        if self._optimum.status is Status.OPTIMAL:
            lps.lp.start_from(self._optimum)
        return lps

    def _descend(
        self, lps: SuccessiveLps, z: Array | None, reduced: ReducedHost
    ) -> Candidate | None:
        """From the host's answer to the tangents at z, or with no z from the host's own optimum."""
        host, everything = self.host, np.ones(self.host.n_links, dtype=bool)
        lps.use(Planes.none(host) if z is None else Planes.enclosing(host, z, everything))
        first = lps.solve(lps.bounds())
        if first.status is not Status.OPTIMAL:  # only the true networks may bound the cost
            centre = np.mean(self.problem.working, axis=0) if z is None else z
            lps.use(Planes.enclosing(host, centre, everything))
            first = lps.solve(lps.trust_region(lps.bounds(), centre, 1.0))
            if first.status is Status.UNBOUNDED:  # a region's program tells whether that is true
                return self.finish(centre, lps.context, set())
        if first.status is not Status.OPTIMAL:
            return None
        found = lps.descend(first.x).found
        reduced.add_cut(first)
        reduced.add_cut(lps.last)
        return found

    def _other_basins(
        self, reduced: ReducedHost, rng: np.random.Generator, context: Context
    ) -> Array:
        """A few points, as rows, at which only the networks' inputs matter."""
        points = rng.uniform(*self.problem.working, (SPARSE.descents, self.host.n))
        if reduced.levels:
            descent = GradientDescent(small := reduced.problem())
            budget = replace(plan_budget(descent), refined=SPARSE.descents)
            with np.errstate(all="ignore"):
                batch = explore(descent, budget, np.zeros(0), None, rng, context.aside())
            for point, inputs in zip(points, descent.points(batch).T, strict=False):
                point[reduced.inputs] = small.units.unscaled(inputs)[:-1]
        return points
