"""Read a Pyomo model into the engine's arrays, once, and keep the way back beside them."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.boxes import integral_bounds
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.network.edits import detach, substitute_inputs
from omlt_dca.network.graph import Array, Layer, Network
from omlt_dca.network.matrices import to_dense
from omlt_dca.solver.read.blocks import NetworkBlock, member
from omlt_dca.solver.read.columns import Columns, Form, bounds_of, combine
from omlt_dca.solver.read.squares import complete_squares
from omlt_dca.solver.read.survey import Pair, Survey, Unsupported


class Nonlinear(Exception):
    """The fast path cannot take the model. The argument says which component is why."""


@dataclass(frozen=True)
class Row:
    owner: Any  # a constraint, a pair, or the derived variable whose bounds these are
    form: Form
    lower: float
    upper: float


class Reading:
    """The first placements of `model` are the survey's blocks, in order."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.columns = survey, Columns()
        self.rows: list[Row] = []
        self.placements: list[Placement] = []
        self.copies: list[Any] = []  # variables that only restate another in other units
        self._unread = {id(row): row for row in survey.rows}
        for block in survey.blocks:
            self._read_block(block)
        for row in self._unread.values():
            self._read_row(row)
        for pair in survey.pairs:
            self._read_pair(pair)
        self.model = self._assemble(self._read_objective())

    def start(self) -> Array:
        """The variables' values, NaN where there is none."""
        values = [None if v is None else v.value for v in self.columns.variables]
        start = np.array(values, dtype=float)
        start[np.isinf(start)] = np.nan
        return np.where(self.model.lower == self.model.upper, self.model.lower, start)

    def _read_block(self, view: NetworkBlock) -> None:
        block, columns = view.block, self.columns
        for k, layer in enumerate(view.network.layers):
            if layer.activation not in ("linear", "relu"):
                raise Nonlinear(f"the {layer.activation} layer '{block.layer[k].name}'")
        forms = [self._input(block, key) for key in block.inputs_set]
        forms += [columns.form(view.outputs[source][index]) for source, index in view.loose]
        inputs, factors, offsets = (np.ravel(part) for part in zip(*forms, strict=True))
        network = substitute_inputs(detach(view.network, view.loose), factors, offsets)
        self.placements.append(Placement(network, inputs))

        starts = columns.reserve(sum(network.sizes[1:])) + np.cumsum([0, *network.sizes[1:]])
        places = [inputs, *(~np.arange(a, b) for a, b in pairwise(starts))]
        loose = set(view.loose)
        for source in range(1, len(places)):
            # y >= 0 and v >= 0 go without saying.
            floor = 0.0 if source in view.slacks else -math.inf
            for index, column in enumerate(places[source].tolist()):
                if (source, index) in loose:
                    continue
                self._derive(view.outputs[source][index], ([column], [1.0], 0.0), floor)
                if source in view.slacks:
                    slack = partial(_slack, network.layers[source - 1], places, index, column)
                    self._derive(view.slacks[source][index], slack, floor)
        for key, output in block.outputs.items():
            self._copy(block.component("scale_output"), key, output, block.scaled_outputs[key])

    def _input(self, block: Any, key: Any) -> Form:
        given, scaled = block.inputs[key], block.scaled_inputs[key]
        self.columns.place(given)
        # Pyomo would fold a fixed input into a constant. We want its column, with equal bounds.
        fixed, given.fixed = given.fixed, False
        try:
            self._copy(block.component("scale_input"), key, scaled, given)
        finally:
            given.fixed = fixed
        return self.columns.form(scaled)

    def _copy(self, rows: Any, key: Any, variable: Any, original: Any) -> None:
        """If a scaling row makes `variable` an affine copy of `original`, substitute it."""
        row = member(rows, key)
        if id(row) not in self._unread or not row.equality or not variable.is_continuous():
            return
        repn = _repn(row.body, row)
        weights = dict(zip(map(id, repn.linear_vars), repn.linear_coefs, strict=True))
        if not repn.is_linear() or set(weights) != {id(variable), id(original)}:
            return
        pivot = weights[id(variable)]
        rest = (row.ub - repn.constant) / pivot
        form = self.columns.linear([original], [-weights[id(original)] / pivot], rest)
        self._derive(variable, _finite(form, row))
        self.copies.append(variable)
        del self._unread[id(row)]

    def _derive(self, variable: Any, form: Any, floor: float = -math.inf) -> None:
        """Make the variable a function of the columns. Its bounds become a row."""
        self.columns.derived[id(variable)] = form
        lower, upper = bounds_of(variable)
        if lower > floor or upper < math.inf:
            lower = lower if lower > floor else -math.inf
            self.rows.append(Row(variable, self.columns.form(variable), lower, upper))

    def _linear(self, expression: Any, owner: Any, what: str) -> Form:
        repn = _repn(expression, owner)
        if not repn.is_linear():
            raise Nonlinear(f"the nonlinear {what} '{owner.name}'")
        return _finite(
            self.columns.linear(repn.linear_vars, repn.linear_coefs, repn.constant), owner
        )

    def _read_row(self, row: Any) -> None:
        low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        lower, upper = -math.inf if low is None else low, math.inf if high is None else high
        form = self._linear(body, row, "constraint")
        self.rows.append(Row(row, form, float(lower), float(upper)))

    def _read_pair(self, pair: Pair) -> None:
        """x = clip(x - g, lower, upper), and a clip is a small ReLU network."""
        x, g = (self._linear(side, pair.component, "Complementarity") for side in (pair.x, pair.g))
        if math.isinf(pair.lower):
            self.rows.append(Row(pair.component, g, 0, 0))
            return
        kinks = np.array([bound for bound in (pair.lower, pair.upper) if math.isfinite(bound)])
        relus = Layer(((0, np.ones((len(kinks), 1))),), -kinks, "relu")
        clip = Layer(((1, np.array([[1.0, -1.0][: len(kinks)]])),), kinks[:1])
        w = self.columns.add(None, -math.inf, math.inf)
        clipped = ~(self.columns.reserve(len(kinks) + 1) + len(kinks))
        self.placements.append(Placement(Network(1, (relus, clip)), np.array([w])))
        for form in (
            combine([x, g, ([w], [1.0], 0.0)], [1, -1, -1]),
            combine([x, ([clipped], [1.0], 0.0)], [1, -1]),
        ):
            self.rows.append(Row(pair.component, form, 0, 0))
        # Implied by the two above. Stated, they let plain rows bound x and g.
        self.rows.append(Row(pair.component, x, pair.lower, pair.upper))
        if math.isinf(pair.upper):
            self.rows.append(Row(pair.component, g, 0, math.inf))

    def _read_objective(self) -> list[Form]:
        """The linear cost, then the residuals."""
        objective = self.survey.objective
        if objective is None:
            return [([], [], 0.0)]
        repn = _repn(self.survey.sign * objective.expr, objective, quadratic=True)
        if repn.nonlinear_expr is not None:
            raise Nonlinear(f"the nonlinear objective '{objective.name}'")
        factors = [variable for product in repn.quadratic_vars for variable in product]
        variables = list({id(v): v for v in (*repn.linear_vars, *factors)}.values())
        number = {id(variable): k for k, variable in enumerate(variables)}
        linear = np.zeros(len(variables))
        linear[: len(repn.linear_coefs)] = repn.linear_coefs
        places = np.array([number[id(variable)] for variable in factors], dtype=int)
        weights = np.array(_finite(([], list(repn.quadratic_coefs), 0), objective)[1], dtype=float)
        half = sparse.csr_array((weights, (places[::2], places[1::2])), (len(variables),) * 2)
        completed = complete_squares(half + half.T, linear) if factors else ([], linear)
        if completed is None:
            raise Nonlinear(f"the non-convex objective '{objective.name}'")
        squares, rest = completed
        constant = repn.constant - sum(square.offset**2 for square in squares) / 2
        residuals = [
            self.columns.linear(
                [variables[k] for k in square.members], square.weights, square.offset
            )
            for square in squares
        ]
        return [_finite(self.columns.linear(variables, rest, constant), objective), *residuals]

    def _assemble(self, cost: list[Form]) -> Model:
        variables = self.columns.variables
        lower, upper = np.reshape(self.columns.bounds, (-1, 2)).T.astype(float)
        for variable in variables:
            if variable is not None and not (variable.is_continuous() or variable.is_integer()):
                raise Unsupported(
                    f"The domain of '{variable.name}' is neither an interval nor a range of whole "
                    "numbers. Choose among its values with binary variables."
                )
        integer = np.array([v is not None and v.is_integer() for v in variables], dtype=bool)
        return Model(
            *integral_bounds(lower, upper, integer, tolerances.INTEGER),
            integer,
            tuple(self.placements),
            self.columns.affine(cost + [row.form for row in self.rows]),
            len(cost) - 1,
            np.array([row.lower for row in self.rows], dtype=float),
            np.array([row.upper for row in self.rows], dtype=float),
        )


def _slack(layer: Layer, places: list[Array], index: int, column: int) -> Form:
    """v = y - a."""
    columns, weights = [column], [1.0]
    for source, matrix in layer.terms:
        columns += places[source].tolist()
        weights += (-to_dense(matrix[[index]])[0]).tolist()
    return columns, weights, -float(layer.bias[index])


def _repn(expression: Any, owner: Any, quadratic: bool = False) -> Any:
    try:
        return generate_standard_repn(expression, quadratic=quadratic)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise Unsupported(
            f"'{owner.name}' cannot be evaluated ({error}). Give each Param and each fixed "
            "variable in it a valid value."
        ) from error


def _finite(form: Form, owner: Any) -> Form:
    if not (math.isfinite(form[2]) and all(map(math.isfinite, form[1]))):
        raise Unsupported(f"'{owner.name}' has a NaN or infinite coefficient. Check its data.")
    return form
