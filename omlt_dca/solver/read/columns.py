"""Give each Pyomo variable its place among the engine's columns, and turn sums into rows."""

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from omlt_dca.compat.components import domains_of, own_bounds
from omlt_dca.engine.problem.model import Placement
from omlt_dca.engine.tolerances import INFINITE_BOUND
from omlt_dca.importers.names import named
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.solver.read.errors import Unsupported

# An affine function of the columns: their numbers, their weights, and a constant. The networks'
# columns follow the variables', whose count is known last, so until then column k of theirs is ~k.
Form = tuple[list[int], list[float], float]
# The formulas' network is placed last, so until then its output k is this many columns further on.
FORMULAS = 2**50


class Row(NamedTuple):
    owner: Any  # the Pyomo component that it stands for; a variable, for a derived one's bounds
    form: Form
    lower: float
    upper: float


class Closed(Exception):
    """A variable needs a new column, after the reading has ended."""


class Columns:
    """The engine's model while it is being read: its variables, networks and rows.

    A Pyomo variable either has a column of its own, or is *derived*: a `Form` of other columns.
    """

    def __init__(self) -> None:
        self.closed = False  # results that were handed out count on the columns as they are
        self.variables: list[Any] = []  # None for one that the model doesn't have
        self.bounds: dict[int, tuple[float, float]] = {}  # of those
        self.places: dict[int, int] = {}  # by id, since names can collide
        self.derived: dict[int, Form] = {}
        self.derived_variables: list[Any] = []
        # The derived variables whose bounds are rows, and what each is known to be at least.
        self.limited: list[Any] = []
        self.floors: list[float] = []
        # Neurons are derived too, but are far too many to list. This gives None for any other.
        self.hidden_form: Callable[[Any], Form | None] = lambda variable: None
        self.placements: list[Placement] = []
        self.n_network_columns = 0
        self.first_formula = 0  # of the formulas' outputs, among the networks' columns
        self.stand_ins: dict[int, Form] = {}  # our own columns, with the forms that they start at
        self.guarded: dict[int, bool] = {}  # of those, functions' arguments: is 0 a pole?
        self.rows: list[Row] = []
        self.own_binaries: list[int] = []  # columns that stand for logic, and for no variable
        self.booleans: list[tuple[Any, int]] = []  # each BooleanVar with its binary column

    def place(self, variable: Any) -> int:
        """The column of a variable that the engine chooses."""
        if (column := self.places.get(id(variable))) is None:
            if self.closed:
                raise Closed
            column = self.places[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def add(self, lower: float, upper: float) -> int:
        """A column that stands for no variable."""
        self.bounds[len(self.variables)] = lower, upper
        self.variables.append(None)
        return len(self.variables) - 1

    def add_network(self, network: Network, inputs: list[int]) -> int:
        """Place a network on distinct variables. Returns the first column of its layers."""
        self.placements.append(Placement(network, np.array(inputs, dtype=int)))
        first = self.n_network_columns
        self.n_network_columns += sum(network.sizes[1:])
        return first

    def add_row(self, owner: Any, form: Form, lower: float, upper: float) -> None:
        self.rows.append(Row(owner, form, lower, upper))

    def derive(self, variable: Any, form: Form, floor: float | None = -math.inf) -> None:
        """With a `floor` of None, the variable's bounds are known to hold."""
        self.derived[id(variable)] = form
        self.derived_variables.append(variable)
        if floor is not None:
            self.keep_bounds(variable, floor)

    def keep_bounds(self, variable: Any, floor: float = -math.inf) -> None:
        self.limited.append(variable)
        self.floors.append(floor)

    def derived_bounds(self) -> list[Row]:
        """The rows that keep the derived variables within their bounds."""
        lower, upper = all_bounds(self.limited)
        lower[lower <= self.floors] = -np.inf
        return [
            Row(self.limited[k], self.form(self.limited[k]), lower[k], upper[k])
            for k in np.flatnonzero((lower > -np.inf) | (upper < np.inf)).tolist()
        ]

    def derived_are_continuous(self) -> bool:
        return all(v.is_continuous() for v in domains_of(self.derived_variables)[0])

    def domains(self) -> tuple[Array, Array, Array]:
        """The columns' bounds as they are now, and which of the columns are integers."""
        n, own = len(self.variables), list(self.bounds)
        (lower, upper), integer = np.empty((2, n)), np.zeros(n, dtype=bool)
        lower[own], upper[own] = np.reshape(list(self.bounds.values()), (-1, 2)).T
        integer[self.own_binaries] = True
        users = np.delete(np.arange(n), own)
        variables = [v for v in self.variables if v is not None]
        lower[users], upper[users] = all_bounds(variables)
        examples, kinds = domains_of(variables)
        for variable in examples:
            if not (variable.is_continuous() or variable.is_integer()):
                raise Unsupported(
                    f"The domain of '{variable.name}' is neither an interval nor a range of whole "
                    "numbers. Choose among its values with binary variables."
                )
        integer[users] = np.array([v.is_integer() for v in examples], dtype=bool)[kinds]
        return lower, upper, integer

    def form(self, variable: Any) -> Form:
        return self.linear([variable], [1.0], 0.0)

    def linear(self, variables: Iterable[Any], weights: Iterable[Any], constant: Any) -> Form:
        columns, scaled, places, derived = [], [], self.places, self.derived
        for variable, weight in zip(variables, weights, strict=True):
            column = places.get(key := id(variable))
            if column is None and (form := derived.get(key) or self.hidden_form(variable)):
                columns += form[0]
                for own in form[1]:
                    scaled.append(weight * own)
                constant += weight * form[2]
            else:
                columns.append(self.place(variable) if column is None else column)
                scaled.append(weight)
        return columns, scaled, constant

    def matrix(self, forms: list[Form]) -> Matrix:
        n, ends = len(self.variables), np.cumsum([0, *[len(form[0]) for form in forms]])
        numbers = np.fromiter(chain.from_iterable([form[0] for form in forms]), int, ends[-1])
        weights = np.fromiter(chain.from_iterable([form[1] for form in forms]), float, ends[-1])
        numbers[~numbers >= FORMULAS] += FORMULAS - self.first_formula
        matrix = sparse.csr_array(
            (weights, np.where(numbers < 0, n + ~numbers, numbers), ends),
            (len(forms), n + self.n_network_columns),
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def combine(forms: Iterable[Form], factors: Iterable[Any], constant: Any = 0.0) -> Form:
    columns: list[int] = []
    weights: list[float] = []
    total = float(constant)
    for (own_columns, own_weights, offset), factor in zip(forms, map(float, factors), strict=True):
        columns += own_columns
        if len(own_weights) == 1:  # as nearly all are, and a comprehension is slow to start
            weights.append(factor * own_weights[0])
        else:
            weights += [factor * weight for weight in own_weights]
        total += factor * offset
    return columns, weights, total


def bounds_of(variable: Any) -> tuple[float, float]:
    """A fixed variable's are its value. If that breaks its own bounds, they are empty."""
    low, high = variable.bounds
    lower = -math.inf if low is None or low <= -INFINITE_BOUND else float(low)
    upper = math.inf if high is None or high >= INFINITE_BOUND else float(high)
    if not variable.fixed:
        return lower, upper
    if variable.value is None or not math.isfinite(variable.value):
        raise Unsupported(f"{named(variable)} is fixed, but not at a number. Give it a value.")
    value = float(pyo.value(variable))
    if any(math.isclose(value, bound, rel_tol=1e-7, abs_tol=1e-12) for bound in (lower, upper)):
        return value, value  # float32 data is often a rounding away from its bound
    return max(lower, value), min(upper, value)


def all_bounds(variables: list[Any]) -> tuple[Array, Array]:
    """`bounds_of` for many variables at once."""
    (lower, upper, fixed), (examples, kinds) = own_bounds(variables), domains_of(variables)
    least, most = np.array([v.domain.bounds() for v in examples], dtype=float).reshape(-1, 2).T
    odd = ~((lower < np.inf) & (upper > -np.inf)) | np.isinf(fixed)
    lower, upper = np.fmax(lower, least[kinds]), np.fmin(upper, most[kinds])
    lower[lower <= -INFINITE_BOUND], upper[upper >= INFINITE_BOUND] = -np.inf, np.inf
    held = (lower <= fixed) & (fixed <= upper)
    lower[held] = upper[held] = fixed[held]
    for k in np.flatnonzero(odd | ~(held | np.isnan(fixed))).tolist():
        lower[k], upper[k] = bounds_of(variables[k])
    return lower, upper


def finite(form: Form, owner: Any) -> Form:
    if not math.isfinite(sum(form[1], form[2])):
        raise Unsupported(f"'{owner.name}' has a NaN or infinite coefficient. Check its data.")
    return form
