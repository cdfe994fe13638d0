"""Disjunctions, SOS sets and logical constraints, as binary columns and conditional rows.

The binaries exist only in the engine's arrays, so the user's model gains no component.
"""

import math
from collections.abc import Callable
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import native_types

from omlt_dca.solver.read.columns import Form, combine
from omlt_dca.solver.read.conditional import ConditionalRows
from omlt_dca.solver.read.domains import DomainGuard
from omlt_dca.solver.read.errors import Unsupported
from omlt_dca.solver.read.forms import FormReader
from omlt_dca.solver.read.survey import Scope
from omlt_dca.solver.read.translation import Undefined

INF = math.inf


class LogicReader:
    """A *truth* is a form that is 1 where a statement is true and 0 where it is false."""

    def __init__(self, forms: FormReader) -> None:
        self.forms, self.columns = forms, forms.columns
        self.rows = ConditionalRows(self.columns)
        self._conditions: dict[int, Form] = {}
        self._truths: dict[int, Form] = {}  # of the Boolean variables

    def read(self, scope: Scope) -> None:
        off = None if scope.disjunct is None else self._off(scope.disjunct)
        if scope.parent is not None:  # a disjunct can be chosen only if the one around it is
            inside = combine([self._off(scope.disjunct), self._off(scope.parent)], [1, -1])
            self.rows.add(scope.disjunct, inside, 0, INF, None)
        if off is not None:
            self._read_rows(scope, off)
        for disjunction in scope.disjunctions:
            self._read_disjunction(disjunction, off)
        for ordered_set in scope.ordered_sets:
            self._read_ordered_set(ordered_set, off)
        for statement in scope.statements:
            for form in self._inequalities(statement.expr, statement):
                self.rows.add(statement, form, 0, INF, off)

    def _read_rows(self, scope: Scope, off: Form) -> None:
        translator = self.forms.translator
        translator.forget()
        translator.guard = DomainGuard(self.forms, self.rows, scope.disjunct, off)
        for row in scope.rows:
            try:
                self.rows.add(scope.disjunct, *self.forms.row(row), off)
            except Unsupported as error:
                if not isinstance(error.__cause__, Undefined):
                    raise
                self.rows.add(scope.disjunct, off, 1, INF, None)  # fixed values rule it out
        translator.forget()
        translator.guard = None

    def _off(self, disjunct: Any) -> Form:
        if id(disjunct) not in self._conditions:
            self._conditions[id(disjunct)] = _negated(self._variable(disjunct.indicator_var))
        return self._conditions[id(disjunct)]

    def _read_disjunction(self, disjunction: Any, off: Form | None) -> None:
        conditions = list(map(self._off, disjunction.disjuncts))
        chosen = _sum(list(map(_negated, conditions)))
        if off is None:
            self.rows.choices.append(conditions)
        else:
            chosen = _sum([chosen, off])
        self.rows.add(disjunction, chosen, 1, 1 if disjunction.xor else INF, None)

    def _read_ordered_set(self, ordered_set: Any, off: Form | None) -> None:
        """The non-zeros lie in one window of `level` neighbours. Each window has a binary."""
        items = sorted(ordered_set.get_items(), key=lambda item: item[1])
        level = ordered_set.level
        if len(items) <= level:
            return
        windows = [self._binary() for _ in range(len(items) - level + 1)]
        self.rows.add(ordered_set, _sum(windows), 1, 1, None)
        for place, (variable, _) in enumerate(items):
            self.forms.translator.limits.check()
            allowed = _sum(windows[max(place - level + 1, 0) : place + 1])
            if off is not None:
                allowed = self._at_least_zero(combine([allowed, off], [1, 1], -1), ordered_set)
            self.rows.add(ordered_set, self.columns.form(variable), 0, 0, allowed)

    def _inequalities(self, node: Any, owner: Any) -> list[Form]:
        """Whole-valued forms that are all at least 0 exactly where the statement is true."""
        if isinstance(node, logical.AndExpression):
            return [form for part in node.args for form in self._inequalities(part, owner)]
        if type(node) in _COUNTS:
            count = _sum([self._truth(part, owner) for part in node.args[1:]])
            excess = combine([count, self._whole(node.args[0], owner)], [1, -1])
            return [combine([excess], [sign]) for sign in _COUNTS[type(node)]]
        if type(node) in _CONNECTIVES:
            truths = [self._truth(part, owner) for part in node.args]
            rules = _CONNECTIVES[type(node)](len(truths))
            return [combine(truths, factors, constant) for factors, constant in rules]
        if type(node) not in native_types and node.is_expression_type():
            raise Unsupported(
                f"dca cannot read the {type(node).__name__} in the LogicalConstraint "
                f"'{owner.name}'. Put a comparison in a Disjunct, and use its indicator_var."
            )
        return [combine([self._truth(node, owner)], [1], -1)]

    def _truth(self, node: Any, owner: Any) -> Form:
        if type(node) in native_types or not node.is_potentially_variable():
            return [], [], float(bool(node if type(node) in native_types else node()))
        if node.is_variable_type() and node.is_logical_type():
            return self._variable(node)
        if not node.is_expression_type():
            raise Unsupported(f"'{node.name}' in '{owner.name}' is a number. Use a BooleanVar.")
        if isinstance(node, logical.NotExpression):
            return _negated(self._truth(node.args[0], owner))
        parts = [self._at_least_zero(form, owner) for form in self._inequalities(node, owner)]
        if len(parts) == 1:
            return parts[0]
        return self._at_least_zero(combine([_sum(parts)], [1], -len(parts)), owner)

    def _at_least_zero(self, form: Form, owner: Any) -> Form:
        """The truth of  form >= 0,  for a whole-valued form."""
        truth = self._binary()
        self.rows.add(owner, form, 0, INF, _negated(truth))
        self.rows.add(owner, form, -INF, -1, truth)
        return truth

    def _whole(self, count: Any, owner: Any) -> Form:
        form = self.forms.form(count, owner)
        variables = [self.columns.variables[k] if k >= 0 else None for k in form[0]]
        if any(v is None or not v.is_integer() for v in variables) or any(
            number % 1 for number in (*form[1], form[2])
        ):
            raise Unsupported(f"The count in '{owner.name}' must be a whole number or an integer.")
        return form

    def _variable(self, variable: Any) -> Form:
        if id(variable) not in self._truths:
            if variable.fixed and variable.value is None:
                raise Unsupported(f"'{variable.name}' is fixed, but has no value. Give it one.")
            binary = variable.get_associated_binary()
            truth = self._binary() if binary is None else self.columns.form(binary)
            if variable.fixed:
                self.rows.add(variable, truth, float(variable.value), float(variable.value), None)
            self._truths[id(variable)] = truth
            self.columns.booleans.append((variable, truth[0][0]))
        return self._truths[id(variable)]

    def _binary(self) -> Form:
        self.forms.translator.limits.check()
        column = self.columns.add(0, 1)
        self.columns.own_binaries.append(column)
        return [column], [1.0], 0.0


# The signs s for which  s * (number of true arguments - count) >= 0.
_COUNTS = {
    logical.AtLeastExpression: [1],
    logical.AtMostExpression: [-1],
    logical.ExactlyExpression: [1, -1],
}
# For n arguments, the (factors, constant) for which  factors . truths + constant >= 0.
_CONNECTIVES: dict[type, Callable[[int], list[tuple[list[int], int]]]] = {
    logical.NotExpression: lambda n: [([-1], 0)],
    logical.OrExpression: lambda n: [([1] * n, -1)],
    logical.ImplicationExpression: lambda n: [([-1, 1], 0)],
    logical.EquivalenceExpression: lambda n: [([-1, 1], 0), ([1, -1], 0)],
    logical.XorExpression: lambda n: [([1, 1], -1), ([-1, -1], 1)],
}


def _sum(forms: list[Form]) -> Form:
    return combine(forms, [1] * len(forms))


def _negated(truth: Form) -> Form:
    return combine([truth], [-1], 1)
