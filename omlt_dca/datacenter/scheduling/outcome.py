"""A schedule, with what it is predicted to cost and what the market said."""

from dataclasses import dataclass, field

import numpy as np

from omlt_dca.datacenter.conditions import Conditions
from omlt_dca.datacenter.surrogate.base import Surrogate


@dataclass(frozen=True, eq=False)
class Priced:
    """MW per site. `prices` is None unless the market has priced exactly this allocation."""

    allocation: np.ndarray
    prices: np.ndarray | None
    predicted_charge: float
    predicted_range: tuple[float, float]
    predicted_prices: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def checked_charge(self) -> float | None:
        return None if self.prices is None else float(self.prices @ self.allocation)

    @property
    def charge(self) -> float:
        """The checked charge if there is one, else the predicted."""
        return self.predicted_charge if self.checked_charge is None else self.checked_charge


@dataclass(frozen=True, eq=False, kw_only=True)
class _Notes:
    """How a schedule was found, and how far it can be trusted."""

    market_calls: int = 0  # over all hours
    interrupted: bool = False
    warnings: tuple[str, ...] = ()
    saving_margin: float | None = None  # of a predicted saving, where the surrogate gives one
    extrapolated_hours: tuple[int, ...] = ()  # from 1: those whose loads go beyond the history


@dataclass(frozen=True, eq=False)
class Schedule(Priced, _Notes):
    """One hour's allocation, beside the `baseline` that it replaces."""

    baseline: Priced

    @property
    def saving(self) -> "Saving":
        return Saving.between([self.baseline], [self], self.saving_margin)


@dataclass(frozen=True, eq=False)
class DaySchedule(_Notes):
    """Each hour's allocation, beside the baseline's."""

    hours: list[Priced]
    baseline: list[Priced]

    @property
    def allocation(self) -> np.ndarray:
        return np.array([hour.allocation for hour in self.hours])

    @property
    def saving(self) -> "Saving":
        return Saving.between(self.baseline, self.hours, self.saving_margin)


@dataclass(frozen=True)
class Saving:
    """Dollars saved. Unless the market `checked` both sides, it is predicted, within a range."""

    dollars: float
    low: float
    high: float
    checked: bool

    @classmethod
    def between(
        cls, before: list[Priced], after: list[Priced], margin: float | None = None
    ) -> "Saving":
        checked = all(each.prices is not None for each in (*before, *after))
        saved = np.zeros(3)
        for old, new in zip(before, after, strict=True):
            if not np.array_equal(old.allocation, new.allocation):
                saved += _estimate(old) - _estimate(new)[[0, 2, 1]]
        if margin is not None and all(each.prices is None for each in (*before, *after)):
            saved[1:] = saved[0] - margin, saved[0] + margin
        return cls(float(saved[0]), float(saved[1]), float(saved[2]), checked)


def priced(surrogate: Surrogate, plan: np.ndarray, conditions: Conditions) -> list[Priced]:
    """Each hour of `plan` with its prediction."""
    guess = surrogate.evaluate(plan, conditions)
    prices = [None] * len(plan) if guess.prices is None else guess.prices
    charge, low, high = guess.charge.tolist(), guess.low.tolist(), guess.high.tolist()
    return [
        Priced(loads, None, charge[at], (low[at], high[at]), predicted_prices=prices[at])
        for at, loads in enumerate(plan)
    ]


def _estimate(point: Priced) -> np.ndarray:
    """The charge, and the least and the most that it may be."""
    if point.checked_charge is not None:
        return np.full(3, point.checked_charge)
    return np.array([point.predicted_charge, *point.predicted_range])
