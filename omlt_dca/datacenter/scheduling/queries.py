"""The market's quotes so far, and the budget that they use up."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.datacenter.market.clearing import InfeasibleLoadError, PriceFunction
from omlt_dca.datacenter.scheduling.demand import Demand, fitted

_SAME_MW = 1e-3  # two allocations this close would waste a call


@dataclass(frozen=True, eq=False)
class Quote:
    loads: np.ndarray
    prices: np.ndarray

    @property
    def charge(self) -> float:
        return float(self.prices @ self.loads)


class MarketQueries:
    """`asked` has every allocation sent to the market, and `quotes` those that it priced."""

    def __init__(self, market: PriceFunction, demand: Demand, budget: int) -> None:
        self._market, self.demand, self.budget = market, demand, budget
        self.asked: list[np.ndarray] = []
        self.quotes: list[Quote] = []

    @property
    def left(self) -> int:
        return self.budget - len(self.asked)

    @property
    def best(self) -> Quote | None:
        return min(self.quotes, key=lambda quote: quote.charge, default=None)

    def is_new(self, loads: np.ndarray, apart: float = 0.0) -> bool:
        return all(abs(loads - asked).max() > max(apart, _SAME_MW) for asked in self.asked)

    def ask(self, loads: np.ndarray) -> Quote | None:
        """Spend one call. None means that the grid cannot serve this allocation."""
        demand = self.demand
        loads = fitted(loads, demand)
        background = () if demand.background is None else (demand.background,)
        self.asked.append(loads)
        try:
            prices = np.array(self._market(loads.copy(), *background), dtype=float)
        except InfeasibleLoadError:
            return None
        if prices.shape != loads.shape or not np.isfinite(prices).all():
            raise ValueError(
                f"The market must return {len(loads)} finite prices or raise InfeasibleLoadError. "
                f"It returned {prices}."
            )
        self.quotes.append(Quote(loads, prices))
        return self.quotes[-1]
