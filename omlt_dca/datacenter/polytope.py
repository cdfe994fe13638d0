"""Linear limits as arrays, for the small LPs around the search and for Pyomo's models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, milp


@dataclass(frozen=True, eq=False)
class Polytope:
    """``lower <= z <= upper`` and ``low <= rows z <= high``.

    The loads come first in z. Shorter rows, costs and points are about those alone.
    """

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def box(cls, lower: np.ndarray, upper: np.ndarray) -> "Polytope":
        return cls(lower, upper, np.zeros((0, len(lower))), np.zeros(0), np.zeros(0))

    def cut(
        self, rows: np.ndarray, low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> "Polytope":
        rows = np.pad(rows, [(0, 0), (0, len(self.lower) - rows.shape[1])])
        return replace(
            self,
            rows=np.vstack([self.rows, rows]),
            low=np.append(self.low, np.broadcast_to(low, len(rows))),
            high=np.append(self.high, np.broadcast_to(high, len(rows))),
        )

    def within(self, lower: np.ndarray, upper: np.ndarray) -> "Polytope":
        size = len(lower)
        return replace(
            self,
            lower=np.append(np.maximum(self.lower[:size], lower), self.lower[size:]),
            upper=np.append(np.minimum(self.upper[:size], upper), self.upper[size:]),
        )

    def widen(self, upper: np.ndarray) -> "Polytope":
        """Append variables between 0 and `upper`."""
        return replace(
            self,
            lower=np.pad(self.lower, (0, len(upper))),
            upper=np.append(self.upper, upper),
            rows=np.pad(self.rows, [(0, 0), (0, len(upper))]),
        )

    def minimise(self, cost: np.ndarray) -> np.ndarray | None:
        """The cheapest point, or None if the polytope is empty."""
        if (self.lower > self.upper).any():
            return None
        found = milp(
            np.pad(cost, (0, len(self.lower) - len(cost))),
            constraints=LinearConstraint(self.rows, self.low, self.high),
            bounds=Bounds(self.lower, self.upper),
        )
        return np.clip(found.x, self.lower, self.upper)[: len(cost)] if found.success else None

    def nearest(self, point: np.ndarray) -> np.ndarray | None:
        """The point that is reached by moving the fewest MW."""
        size, width = len(point), len(self.lower)
        picks, distances = np.eye(size, width + size), np.eye(size, width + size, width)
        lifted = self.widen(np.full(size, np.inf))
        lifted = lifted.cut(picks - distances, high=point).cut(picks + distances, low=point)
        found = lifted.minimise(distances.sum(axis=0))
        return None if found is None else found[:size]

    def impose(self, block: Any, loads: list[Any]) -> None:
        """State the polytope on `block`, over Pyomo variables for the loads."""
        block.extra = pyo.Var(range(len(self.lower) - len(loads)))
        variables = [*loads, *block.extra.values()]
        for variable, lower, upper in zip(variables, self.lower, self.upper, strict=True):
            variable.bounds = float(lower), float(upper)
        block.rows = pyo.ConstraintList()
        for row, low, high in zip(self.rows, self.low.tolist(), self.high.tolist(), strict=True):
            if row.any():
                body = sum(float(row[at]) * variables[at] for at in np.flatnonzero(row))
                block.rows.add(body == low if low == high else (low, body, high))
