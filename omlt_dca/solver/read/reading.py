"""Read a Pyomo model into the engine's arrays, once, and keep the way back beside them."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.boxes import integral_bounds
from omlt_dca.engine.problem.model import Model
from omlt_dca.network.graph import Array
from omlt_dca.solver.read.columns import Columns, Form, finite, standard_repn
from omlt_dca.solver.read.errors import Unsupported
from omlt_dca.solver.read.nonlinear import NonlinearTerms
from omlt_dca.solver.read.pairs import add_pair
from omlt_dca.solver.read.placements import BlockPlacer
from omlt_dca.solver.read.squares import complete_squares
from omlt_dca.solver.read.survey import Survey
from omlt_dca.solver.read.values import PointMap


class Reading:
    """The first placements of `model` are the survey's blocks, in order.

    ``values(z)`` lists the Pyomo variables with their values at a point of the engine.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey, self.columns = survey, Columns()
        self.rows, self.nonlinear = self.columns.rows, NonlinearTerms(self.columns)
        unread = {id(row): row for row in survey.rows}
        placer = BlockPlacer(self.columns, unread, [block.network for block in survey.blocks])
        for block in survey.blocks:
            placer.place(block)
        for row in unread.values():
            self._read_row(row)
        for pair in survey.pairs:
            x, g = (self._form(s, pair.component) for s in (pair.x, pair.g))
            add_pair(self.columns, pair.component, x, g, pair.lower, pair.upper)
        objective = self._read_objective()
        self.nonlinear.place(objective)
        self.model = self._assemble(objective)
        self.values = PointMap(self.columns, placer.placed)

    def start(self) -> Array:
        """The variables' values, NaN where there is none."""
        values = [None if v is None else v.value for v in self.columns.variables]
        start = np.array(values, dtype=float)
        start[np.isinf(start)] = np.nan
        return np.where(self.model.lower == self.model.upper, self.model.lower, start)

    def _form(self, expression: Any, owner: Any) -> Form:
        repn = standard_repn(expression, owner)
        if not repn.is_linear():
            return self.nonlinear.form(expression, owner)
        return finite(
            self.columns.linear(repn.linear_vars, repn.linear_coefs, repn.constant), owner
        )

    def _read_row(self, row: Any) -> None:
        low, body, high = row.to_bounded_expression(evaluate_bounds=True)
        lower, upper = -math.inf if low is None else low, math.inf if high is None else high
        form = self._form(body, row)
        self.columns.add_row(row, form, float(lower), float(upper))

    def _read_objective(self) -> list[Form]:
        """The linear cost, then the residuals."""
        objective = self.survey.objective
        if objective is None:
            return [([], [], 0.0)]
        repn = standard_repn(self.survey.sign * objective.expr, objective, quadratic=True)
        if repn.nonlinear_expr is not None:
            return [self.nonlinear.form(self.survey.sign * objective.expr, objective)]
        factors = [variable for product in repn.quadratic_vars for variable in product]
        variables = list({id(v): v for v in (*repn.linear_vars, *factors)}.values())
        number = {id(variable): k for k, variable in enumerate(variables)}
        linear = np.zeros(len(variables))
        linear[: len(repn.linear_coefs)] = repn.linear_coefs
        places = np.array([number[id(variable)] for variable in factors], dtype=int)
        weights = np.array(finite(([], list(repn.quadratic_coefs), 0), objective)[1], dtype=float)
        half = sparse.csr_array((weights, (places[::2], places[1::2])), (len(variables),) * 2)
        completed = complete_squares(half + half.T, linear) if factors else ([], linear)
        if completed is None:
            return [self.nonlinear.form(self.survey.sign * objective.expr, objective)]
        squares, rest = completed
        constant = repn.constant - sum(square.offset**2 for square in squares) / 2
        residuals = [
            self.columns.linear(
                [variables[k] for k in square.members], square.weights, square.offset
            )
            for square in squares
        ]
        return [finite(self.columns.linear(variables, rest, constant), objective), *residuals]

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
            tuple(self.columns.placements),
            self.columns.affine(cost + [row.form for row in self.rows]),
            len(cost) - 1,
            np.array([row.lower for row in self.rows], dtype=float),
            np.array([row.upper for row in self.rows], dtype=float),
        )
