"""Let HiGHS search the host's integers, around planes that stand in for the networks.

This is outer approximation (Duran and Grossmann), used as a heuristic since networks are not
convex. A MILP over the planes proposes integers. Successive LPs with those held find what they are
worth on the true networks. Planes at both points then keep the MILP from the same mistake.

A step of an integer crosses many kinks, so the first planes are smoothed over a wide box. A plane
that turns out to lie on the wrong side of the network is dropped.
"""

from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import Emphasis, solve_mixed
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.backends.settings import MIXED
from omlt_dca.engine.local.hosts.planes import Planes
from omlt_dca.engine.local.hosts.proximity import Proximity
from omlt_dca.engine.local.hosts.settings import OUTER
from omlt_dca.engine.local.hosts.successive import Bounds, Descent, SuccessiveLps
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array


class OuterApproximation:
    """Serves one round of a search."""

    def __init__(self, host: Host, context: Context, rng: np.random.Generator) -> None:
        self.host, self.context = host, context
        self.lps, self.proximity = SuccessiveLps(host, context), Proximity(host)
        self.integer = np.zeros(len(self.lps.program.cost), dtype=bool)
        self.integer[: host.n] = host.problem.model.integer
        low, high = host.problem.working
        offsets = rng.uniform(-1, 1, (host.n, OUTER.samples)) * (high - low)[:, None]
        self.offsets = np.hstack([offsets, -offsets])

    def smoothed(self, z: Array, links: Array, width: float) -> Planes:
        """Planes through the networks at z, with their mean slopes within `width` of it."""
        around = self.host.problem.clip(z[:, None] + width * self.offsets) if width else None
        return Planes.enclosing(self.host, z, links, around)

    def relax(self, z: Array, width: float) -> Planes | None:
        """Gather planes on the LP relaxation, from those at z. None if it has no minimum."""
        host, lps = self.host, self.lps
        lps.use(self.smoothed(z, np.ones(host.n_links, dtype=bool), 2 * width))
        for _ in range(OUTER.relaxed_rounds):
            if (found := lps.solve(lps.bounds())).status is not Status.OPTIMAL:
                return None
            if not self._refresh(found.x, width):
                break
        return lps.planes

    def dive(self, width: float) -> Descent | None:
        """After `relax`: a first point from LPs alone, by fixing a few integers at a time."""
        lps, bounds = self.lps, self.lps.bounds()
        found = lps.solve(bounds)
        for _ in range(OUTER.dives):
            if found.status is not Status.OPTIMAL:
                break
            x, shares = found.x, (found.x + tolerances.RESIDUAL) % 1
            fractional = np.flatnonzero(self.integer & (shares > 2 * tolerances.RESIDUAL))
            if not len(fractional):
                return self.settle(lps.planes, lps.bounds(), first=x[: lps.size])
            # Upwards, since switching something on settles more than switching it off.
            order = fractional[np.argsort(-shares[fractional], kind="stable")]
            self._refresh(x, width)
            tries = (order[: 1 + len(order) // OUTER.dive_parts], np.ceil), (order[:1], np.ceil)
            for chosen, rounding in (*tries, (order[:1], np.floor)):
                lower, upper = bounds[0].copy(), bounds[1].copy()
                lower[chosen] = upper[chosen] = rounding(x[chosen])
                found = lps.solve((lower, upper))
                if found.status is Status.OPTIMAL and not found.x[lps.size :].any():
                    break
            bounds = lower, upper
        return None

    def settle(
        self,
        rough: Planes,
        bounds: Bounds,
        cutoff: float = np.inf,
        gap: float = OUTER.gap,
        first: Array | None = None,
    ) -> Descent | None:
        """The best true point below the cut-off that a few MILPs within the bounds lead to.

        A point `first` takes the place of the first MILP's.
        """
        host, exact, best, within = self.host, Planes.none(self.host), None, bounds
        for number in range(OUTER.rounds):
            in_time = self.context.share(MIXED.time_share)
            x = first
            if number or x is None:
                x = self._propose(rough + exact, within, cutoff, gap, in_time)
            if x is None and within is not bounds and np.isinf(cutoff):
                within = bounds
                continue
            descent = None if x is None else self.lps.descend(x, OUTER.descent_steps)
            in_time.limits.check()
            if x is None or descent is None:
                break
            if descent.found and descent.found.cost < cutoff:
                best, cutoff = descent, descent.found.cost
            if (best and first is not None) or cutoff <= host.program.value(x) + host.offset + gap:
                break
            kept, links = self._review(rough, x, OUTER.wrong_by)
            missed = host.misses(x) > tolerances.FEASIBLE
            rough = rough[kept]
            exact += Planes.enclosing(host, x[: host.n], links | missed)
            exact += descent.binding[descent.binding.room(x) < -tolerances.FEASIBLE]
            # Most of the point is right, so the next MILP only mends it where links were missed.
            unmet = missed if descent.found else host.misses(descent.x) > tolerances.FEASIBLE
            within = self.holding(x, np.r_[np.zeros(host.n), unmet], bounds)
            gap = OUTER.gap
        return best

    def holding(self, x: Array, seeds: Array, bounds: Bounds) -> Bounds:
        """The bounds with the integers held as in x, but for those nearest to the `seeds`."""
        movable = np.flatnonzero(self.integer & (bounds[0] < bounds[1]))
        held = movable[np.argsort(-self.proximity(seeds)[movable], kind="stable")[OUTER.freed :]]
        lower, upper = bounds[0].copy(), bounds[1].copy()
        lower[held] = upper[held] = np.rint(x[held])
        return lower, upper

    def _refresh(self, x: Array, width: float) -> bool:
        """Renew the LP's planes where they misjudge the networks at x. False if they do nowhere."""
        kept, links = self._review(self.lps.planes, x, OUTER.relaxed_accuracy)
        if links.any():
            self.lps.keep(kept)
            self.lps.add(self.smoothed(x[: self.host.n], links, width))
        return bool(links.any())

    def _review(self, planes: Planes, x: Array, tolerance: float) -> tuple[Array, Array]:
        """Which planes to keep in view of the networks at x, and which links need a new one."""
        kept = planes.room(self.host.lifted(x[: self.host.n])) >= -tolerance
        links = self.host.misses(x) > tolerance
        links[planes.links[~kept]] = True
        return kept, links

    def _propose(
        self, planes: Planes, bounds: Bounds, cutoff: float, gap: float, context: Context
    ) -> Array | None:
        """A MILP's point (z, w). Slack weakens HiGHS's cuts, so it is allowed only at need."""
        host, size = self.host, self.lps.size
        elastic = self.lps.program.plus_rows(planes.rows(host.n_links), planes.lower, np.inf)
        elastic = replace(elastic, lower=bounds[0], upper=bounds[1])
        strict = replace(elastic, upper=np.r_[bounds[1][:size], np.zeros(host.n_links)])
        limit = cutoff - host.offset - gap
        for program in [strict] if np.isfinite(cutoff) else [strict, elastic]:
            found = solve_mixed(
                program,
                self.integer,
                context,
                None,
                gap,
                OUTER.nodes,
                limit,
                emphasis=Emphasis.POINTS,
            )
            if found.x is not None:
                return found.x[:size] if program.value(found.x) < limit + gap / 2 else None
        return None
