"""Give each Pyomo variable its place among the engine's columns, and turn sums into rows."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from omlt_dca.engine.tolerances import INFINITE_BOUND
from omlt_dca.network.derivatives import Affine
from omlt_dca.solver.read.survey import Unsupported

# An affine function of the columns: their numbers, their weights, and a constant. The networks'
# columns follow the variables', whose count is known last, so until then column k of theirs is ~k.
Form = tuple[list[int], list[float], float]


class Columns:
    def __init__(self) -> None:
        self.variables: list[Any] = []  # None for one that the model doesn't have
        self.bounds: list[tuple[float, float]] = []
        self.places: dict[int, int] = {}  # by id, since names can collide
        self.derived: dict[int, Any] = {}  # a Form, or a function that makes it
        self.n_network_columns = 0

    def place(self, variable: Any) -> int:
        """The column of a variable that the engine chooses."""
        if id(variable) not in self.places:
            self.places[id(variable)] = self.add(variable, *bounds_of(variable))
        return self.places[id(variable)]

    def add(self, variable: Any, lower: float, upper: float) -> int:
        self.variables.append(variable)
        self.bounds.append((lower, upper))
        return len(self.variables) - 1

    def reserve(self, count: int) -> int:
        """The first of `count` new columns for a network's layers."""
        self.n_network_columns += count
        return self.n_network_columns - count

    def form(self, variable: Any) -> Form:
        if (known := self.derived.get(id(variable))) is None:
            return [self.place(variable)], [1.0], 0.0
        return known() if callable(known) else known

    def linear(self, variables: Iterable[Any], weights: Iterable[Any], constant: Any) -> Form:
        return combine(map(self.form, variables), weights, constant)

    def affine(self, forms: list[Form]) -> Affine:
        n = len(self.variables)
        numbers = np.array([column for columns, _, _ in forms for column in columns], dtype=int)
        weights = np.array([weight for _, row, _ in forms for weight in row], dtype=float)
        ends = np.cumsum([0, *(len(columns) for columns, _, _ in forms)])
        matrix = sparse.csr_array(
            (weights, np.where(numbers < 0, n + ~numbers, numbers), ends),
            (len(forms), n + self.n_network_columns),
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Affine(matrix, np.array([constant for _, _, constant in forms], dtype=float))


def combine(forms: Iterable[Form], factors: Iterable[Any], constant: Any = 0.0) -> Form:
    columns: list[int] = []
    weights: list[float] = []
    total = float(constant)
    for (own_columns, own_weights, offset), factor in zip(forms, map(float, factors), strict=True):
        columns += own_columns
        weights += [factor * weight for weight in own_weights]
        total += factor * offset
    return columns, weights, total


def bounds_of(variable: Any) -> tuple[float, float]:
    """A fixed variable's are its value. If that breaks its own bounds, they are empty."""
    low, high = variable.bounds
    lower, upper = (
        -math.inf if low is None or low <= -INFINITE_BOUND else float(low),
        math.inf if high is None or high >= INFINITE_BOUND else float(high),
    )
    if not variable.fixed:
        return lower, upper
    if variable.value is None or not math.isfinite(variable.value):
        raise Unsupported(f"'{variable.name}' is fixed, but not at a number. Give it a value.")
    value = float(pyo.value(variable))
    if any(math.isclose(value, bound, rel_tol=1e-7, abs_tol=1e-12) for bound in (lower, upper)):
        return value, value  # float32 data is often a rounding away from its bound
    return max(lower, value), min(upper, value)
