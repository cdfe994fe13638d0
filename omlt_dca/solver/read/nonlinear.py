"""Put the nonlinear terms of the rows and the objective on the columns, as one network."""

import math
from dataclasses import replace
from typing import Any

from omlt_dca.solver.read.columns import Columns, Form, combine, finite, unevaluable
from omlt_dca.solver.read.expression_graph import ExpressionGraph

# The network's size is known last, so until then its output k is this many columns further on.
_PENDING = 2**50


class NonlinearTerms:
    """Call `form` for each nonlinear expression, and then `place` once."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self.graph = columns, ExpressionGraph()

    def form(self, expression: Any, owner: Any) -> Form:
        try:
            variables, weights, constant, output = self.graph.add(expression)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise unevaluable(owner, error) from error
        form = finite(self.columns.linear(variables, weights, constant), owner)
        if output is None:
            return form
        return combine([form, ([~(_PENDING + output)], [1.0], 0.0)], [1, 1])

    def place(self, objective: list[Form]) -> None:
        """Add the network, and point the rows and the `objective` at its outputs."""
        if not self.graph.outputs:
            return
        columns, (network, variables) = self.columns, self.graph.network()
        first = columns.add_network(network, [self._input(variable) for variable in variables])
        columns.placements[-1] = replace(columns.placements[-1], formulas=True)
        shift = _PENDING - first - sum(network.sizes[1:-1])
        for numbers, _, _ in [*objective, *(row.form for row in columns.rows)]:
            numbers[:] = [k + shift if ~k >= _PENDING else k for k in numbers]

    def _input(self, variable: Any) -> int:
        """A network reads variables, so another network's output gets one, tied to it by a row."""
        form = self.columns.form(variable)
        if id(variable) in self.columns.places:
            return form[0][0]
        copy = self.columns.add(None, -math.inf, math.inf)
        self.columns.add_row(_Link(variable), combine([form, ([copy], [1.0], 0.0)], [1, -1]), 0, 0)
        return copy


class _Link:
    """The owner of such a row, which has no dual for the user."""

    ctype = None

    def __init__(self, variable: Any) -> None:
        self.variable = variable

    @property
    def name(self) -> str:
        return str(self.variable.name)
