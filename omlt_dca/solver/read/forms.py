"""Turn expressions into forms of the columns, with their nonlinear terms as one more network."""

import math
from dataclasses import dataclass, replace
from typing import Any

from omlt_dca.compat.lazy import LazyVariables
from omlt_dca.engine.runtime.limits import Limits
from omlt_dca.solver.read.columns import FORMULAS, Columns, Form, combine, finite
from omlt_dca.solver.read.expression_graph import CONSTANT, Sum, is_affine, split
from omlt_dca.solver.read.translation import Translator


class FormReader:
    """Call `form` or `row` for each expression, and then `place` once."""

    def __init__(self, columns: Columns, limits: Limits) -> None:
        self.columns, self.translator = columns, Translator(limits)
        self.graph, self.variables = self.translator.graph, self.translator.variables

    def form(self, expression: Any, owner: Any) -> Form:
        return self.of_sum(self.translator.read(expression, owner), owner)

    def row(self, row: Any) -> tuple[Form, float, float]:
        """A constraint's body and its two bounds."""
        low, body, high = row.to_bounded_expression()
        for bound in low, high:
            if not (bound is None or (isinstance(bound, (float, int)) and math.isfinite(bound))):
                self.translator.live = True
                low, body, high = row.to_bounded_expression(evaluate_bounds=True)
                break
        lower = -math.inf if low is None else float(low)
        upper = math.inf if high is None else float(high)
        return self.form(body, row), lower, upper

    def of_sum(self, total: Sum, owner: Any) -> Form:
        if not is_affine(total):
            total, curved = split(total)
            finite(([], list(curved.values()), 0.0), owner)
            if not all(map(self._vanishes, curved)):
                numbers, weights, constant = self.of_sum(total, owner)
                return [*numbers, ~(FORMULAS + self.graph.output(curved))], [*weights, 1], constant
        constant = total.get(CONSTANT, 0.0)
        if CONSTANT in total:
            total = total.copy()
            del total[CONSTANT]
        places: list[Any] = list(map(self.columns.places.get, total))
        if None not in places:
            return finite((places, list(total.values()), constant), owner)
        variables = map(self.variables.__getitem__, total)
        return finite(self.columns.linear(variables, total.values(), constant), owner)

    def place(self) -> None:
        """Add the network of the nonlinear terms, if there are any."""
        if self.graph.outputs:
            columns = self.columns
            network, atoms = self.graph.network(self.variables, self.translator.limits)
            first = columns.add_network(network, [self.input(self.variables[k]) for k in atoms])
            columns.placements[-1] = replace(columns.placements[-1], formulas=True)
            columns.first_formula = first + sum(network.sizes[1:-1])

    def input(self, variable: Any) -> int:
        """A network reads variables, so another network's output gets one, tied to it by a row."""
        form = self.columns.form(variable)
        if id(variable) in self.columns.places:
            return form[0][0]
        copy = self.columns.add(-math.inf, math.inf)
        self.columns.add_row(_Link(variable), combine([form, ([copy], [1.0], 0.0)], [1, -1]), 0, 0)
        return copy

    def _vanishes(self, atom: int) -> bool:
        """Whether a node is a ReLU's product y v, which is 0.

        PyROS makes rows and objectives of them out of ``needs_complementarity``.
        """
        node = self.graph.nodes[~atom]
        if node.activation != "product":
            return False
        atoms = [*node.argument, *self.graph.nodes[node.operands[0]].argument]
        factors = [self.variables[k] for k in atoms if k > 0 and k not in self.columns.places]
        if len(atoms) != 2 or len(factors) != 2:
            return False
        if not all(isinstance(v.parent_component(), LazyVariables) for v in factors):
            return False
        (*one, first), (*other, second) = (
            (v.index(), *v.parent_component().owner) for v in factors
        )
        named = one == other and {first, second} == {"y", "v"}
        return named and self.columns.hidden_form(factors[0]) is not None


@dataclass(frozen=True, eq=False)
class _Link:
    """The owner of such a row, which has no dual for the user."""

    variable: Any
    ctype = None

    @property
    def name(self) -> str:
        return str(self.variable.name)
