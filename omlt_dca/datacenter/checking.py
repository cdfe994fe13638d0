"""Check the surrogate's candidates against the market, and let each answer correct the search."""

from collections.abc import Iterator

import numpy as np

from omlt_dca.datacenter.ledger import Answer, Ledger
from omlt_dca.datacenter.model import ChargeModel
from omlt_dca.datacenter.plateaus import MARGIN_MW, find_plateaus, same_prices
from omlt_dca.datacenter.surrogate import Surrogate

_EXPLORING = 0.3  # the share of the calls spent on candidates before any correction
_APART = 0.1, 0.01  # of the widest site's range: far-apart candidates first, then the others
_RADIUS = 0.15  # the first trust region, as a share of each site's range
_SMALLEST_RADIUS = 1e-4
_WORTHWHILE = 2e-5  # the share of the charge that a step must promise, to be worth a call
_RIDGE = 0.1  # keeps the tilt small along directions that no answer has tried
_FOLLOWED = 4  # how many of the cheapest plateaus are followed


class Search:
    """Spend a ledger's calls: on candidates, on corrected steps, and one on the margin."""

    def __init__(self, surrogate: Surrogate, ledger: Ledger, seed: int) -> None:
        self._surrogate, self._ledger, self._seed = surrogate, ledger, seed
        self._limits = ledger.demand.polytope()
        self._span = ledger.demand.upper - ledger.demand.lower
        self._radius = _RADIUS

    def run(self, candidates: list[np.ndarray]) -> None:
        ledger, fresh = self._ledger, self._distinct(candidates)
        exploring = len(ledger.asked) + _EXPLORING * ledger.left
        while ledger.left > 1 or (ledger.left and len(ledger.answers) < 2):
            best = ledger.best
            explore = best is None or len(ledger.asked) < exploring
            loads = next(fresh, None) if explore else None
            if loads is None and best is not None:
                loads = self._corrected(best)
            if loads is None and (loads := next(fresh, None)) is None:
                return
            ledger.ask(loads)

    def settle(self, baseline: Answer | None) -> Answer | None:
        """The best answer, stepped back from any jump unless that would lose to the baseline."""
        ledger, best = self._ledger, self._ledger.best
        if best is None or not ledger.left:
            return best
        plateau = find_plateaus(ledger.answers)[0]
        if plateau.seen < 2 or (plateau.inside - plateau.normals @ best.loads >= MARGIN_MW).all():
            return best
        loads = plateau.retreat(self._limits)
        safer = ledger.ask(loads) if loads is not None and ledger.is_new(loads) else None
        if safer is None or (baseline is not None and safer.charge > baseline.charge):
            return best
        return safer if same_prices(safer, best) or safer.charge < best.charge else best

    def _distinct(self, candidates: list[np.ndarray]) -> Iterator[np.ndarray]:
        for apart in _APART:
            for loads in candidates:
                if self._ledger.is_new(loads, apart * self._span.max()):
                    yield loads

    def _corrected(self, best: Answer) -> np.ndarray | None:
        """Once prices have repeated, the market is taken to move in jumps."""
        if any(plateau.seen > 1 for plateau in find_plateaus(self._ledger.answers)):
            return self._plateau_step(best)
        return self._surrogate_step(best)

    def _plateau_step(self, best: Answer) -> np.ndarray | None:
        """The most promising step on any cheap plateau. Its reach grows with each answer there."""
        offers = []
        for plateau in find_plateaus(self._ledger.answers)[:_FOLLOWED]:
            loads = plateau.step(self._limits, _RADIUS * plateau.seen * self._span)
            if loads is not None and self._ledger.is_new(loads):
                offers.append(Answer(loads, plateau.best.prices))
        offer = min(offers, key=lambda each: each.charge, default=best)
        return offer.loads if best.charge - offer.charge > _WORTHWHILE * abs(best.charge) else None

    def _surrogate_step(self, best: Answer) -> np.ndarray | None:
        """DCA again near the best answer, on the surrogate tilted to fit the answers there."""
        ledger, background = self._ledger, self._ledger.demand.background
        improved = ledger.asked[-1] is best.loads
        self._radius = min(self._radius * (1.5 if improved else 0.6), 1.0)
        while self._radius > _SMALLEST_RADIUS:
            reach = self._radius * self._span
            near = self._limits.within(best.loads - reach, best.loads + reach)
            tilt = self._tilt(best)
            model = ChargeModel(self._surrogate, near, [background], output="charge", tilt=tilt)
            results = model.solve(best.loads, starts=1, seed=self._seed)
            if model.interrupted:
                raise KeyboardInterrupt
            for loads in model.minima(results):
                if ledger.is_new(loads):
                    return loads
            # The surrogate sees nothing better, so follow the posted prices instead.
            cheaper = near.minimise(best.prices)
            if cheaper is not None and ledger.is_new(cheaper):
                return cheaper
            self._radius /= 4
        return None

    def _tilt(self, best: Answer) -> np.ndarray:
        """The slope of the surrogate's error, by least squares that favour near answers."""
        answers = [best, *self._ledger.answers]
        loads = np.array([answer.loads for answer in answers])
        predicted = self._surrogate.predict(loads, self._ledger.demand.background).charge
        errors = np.array([answer.charge for answer in answers]) - predicted
        reach = self._radius * self._span.max()
        steps = (loads - best.loads) / reach
        weighted = steps.T / (1 + (steps**2).sum(axis=1)) ** 3
        normal = weighted @ steps + _RIDGE**2 * np.eye(len(best.loads))
        return np.linalg.solve(normal, weighted @ (errors - errors[0])) / reach
