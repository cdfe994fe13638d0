"""Translate a Pyomo expression, linear or not, into a sum of variables and nodes of the graph."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import (
    DivisionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import is_potentially_variable

from omlt_dca.compat.expressions import apply_operation
from omlt_dca.engine.runtime.limits import Limits
from omlt_dca.importers.names import named
from omlt_dca.network.activation import Activation
from omlt_dca.network.activations import power
from omlt_dca.solver.read.errors import Unsupported
from omlt_dca.solver.read.expression_graph import (
    CONSTANT,
    ExpressionGraph,
    Sum,
    added,
    is_constant,
    scaled,
    without_zeros,
)
from omlt_dca.solver.read.opaque import OpaqueFunction

Guard = Callable[[str | Activation, Sum], Sum]  # gives what a function takes for an argument


class Undefined(ArithmeticError):
    """A function of constants, such as fixed variables, has no value."""


class Translator:
    """Sets `live` when it meets what may change while the expression stays the same object.

    That is a mutable Param, a fixed variable or a named Expression.
    """

    def __init__(self, limits: Limits, numbers: list[tuple[Any, Any]] | None = None) -> None:
        """Each Param or fixed variable that is met joins `numbers`, with its value."""
        self.graph, self.live, self.numbers = ExpressionGraph(), False, numbers
        self.limits = limits
        self.variables: dict[int, Any] = {}  # those that are not fixed, by id
        self.guard: Guard | None = None
        self._opaque: dict[Any, OpaqueFunction] = {}
        # It holds each expression, lest its id be reused.
        self._seen: dict[int, tuple[Any, Sum, bool]] = {}

    def read(self, expression: Any, owner: Any) -> Sum:
        """The expression's sum. An error names its `owner`."""
        self.limits.check()
        try:
            return self(expression)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise Unsupported(
                f"'{owner.name}' cannot be evaluated ({error}). Give each Param and each fixed "
                "variable in it a valid value."
            ) from error

    def __call__(self, root: Any) -> Sum:
        live = self.live
        try:
            if root.__class__ is LinearExpression or root.__class__ is SumExpression:
                return self.addition(root)
            return self._sum(root)
        except RecursionError:  # a long chain of time steps, so take the children first
            stack, self.live = [(root, False)], live
            while stack:
                node, ready = stack.pop()
                if ready:
                    self._sum(node)
                elif id(node) not in self._seen and _has_parts(node):
                    stack += [(node, True), *((child, False) for child in node.args)]
            return self._sum(root)

    def forget(self) -> None:
        """Translate anew what has been seen, since values or the guard may have changed."""
        self._seen.clear()

    def apply(self, activation: str | Activation, *arguments: Sum) -> Sum:
        if self.guard:
            arguments = tuple(self.guard(activation, argument) for argument in arguments)
        return self.graph.apply(activation, *arguments)

    def _sum(self, node: Any) -> Sum:
        if (rule := _RULES.get(node.__class__)) is None:
            rule = _RULES[node.__class__] = _rule_for(node)
        if rule in _LEAVES:
            return rule(self, node)
        if (seen := self._seen.get(id(node))) is None:
            if not len(self._seen) % 1024:
                self.limits.check()
            live, self.live = self.live, False
            seen = self._seen[id(node)] = node, rule(self, node), self.live
            self.live = live
        self.live |= seen[2]
        return seen[1]

    def _number(self, node: Any) -> Any:
        if node.__class__ is float or node.__class__ is int:
            return node
        if node.__class__ not in nodes.native_types:
            if getattr(node, "fixed", False) and node.value is None:
                raise ValueError(f"{named(node)} is fixed, but has no value")
            self.live, leaf, node = True, node, pyo.value(node)
            if self.numbers is not None:
                self.numbers.append((leaf, node))
        return float(node) if isinstance(node, Real) and not isinstance(node, int) else node

    def constant(self, node: Any) -> Sum:
        return {CONSTANT: self._number(node)}

    def variable(self, node: Any) -> Sum:
        if node.fixed:
            return self.constant(node)
        self.variables[id(node)] = node
        return {id(node): 1.0}

    def monomial(self, node: Any) -> Sum:
        factor, variable = node.args
        return scaled(self.variable(variable), factor) if (factor := self._number(factor)) else {}

    def addition(self, node: Any) -> Sum:
        total: Sum = {}
        self._add(node.args, 1.0, total)
        return without_zeros(
            total if node.__class__ is LinearExpression else self.graph.shallow(total)
        )

    def _add(self, terms: Any, factor: float, total: Sum) -> None:
        """Add the terms to `total`. Most of a model comes through this loop, so it calls little."""
        variables = self.variables
        for term in terms:
            kind, weight = term.__class__, factor
            while kind in _MULTIPLES:
                if kind is NegationExpression:
                    weight, term = -weight, term.args[0]
                elif kind is MonomialTermExpression:
                    number, term = term.args
                    weight *= number if number.__class__ is float else self._number(number)
                else:
                    number, rest = term.args[:: _MULTIPLES[kind]]
                    if not (isinstance(number, (float, int)) and number):
                        break
                    term = rest
                    weight = weight / number if kind is DivisionExpression else weight * number
                kind = term.__class__
            if not weight:
                continue
            if kind in _VARIABLES and not term.fixed:
                variables[atom := id(term)] = term
                total[atom] = total[atom] + weight if atom in total else weight
            elif kind is LinearExpression:
                self._add(term.args, weight, total)
            elif kind is float or kind is int:
                total[CONSTANT] = total.get(CONSTANT, 0.0) + weight * term
            else:
                for atom, own in self._sum(term).items():
                    total[atom] = total.get(atom, 0.0) + weight * own

    def by_name(self, node: Any) -> Sum:
        self.live = True
        return self._sum(node.expr)

    def negation(self, node: Any) -> Sum:
        return scaled(self._sum(node.args[0]), -1.0)

    def multiplication(self, node: Any) -> Sum:
        """A factor of 0 switches the other off, even where that has no value."""
        left, right = node.args
        if _RULES.get(right.__class__) in _LEAVES and _is_zero(self._sum(right)):
            return {}
        return {} if _is_zero(one := self._sum(left)) else self._product(one, self._sum(right))

    def division(self, node: Any) -> Sum:
        above, below = map(self._sum, node.args)
        return self._product(above, self._power(below, {CONSTANT: -1}))

    def exponentiation(self, node: Any) -> Sum:
        return self._power(*map(self._sum, node.args))

    def other(self, node: Any) -> Sum:
        if isinstance(node, nodes.Expr_ifExpression) and is_constant(s := self._sum(node.args[0])):
            return self._sum(node.args[2 if _is_zero(s) else 1])
        parts = list(map(self._sum, node.args))
        fixed = {k: part.get(CONSTANT, 0.0) for k, part in enumerate(parts) if is_constant(part)}
        if len(fixed) == len(parts):
            return _evaluated(apply_operation, node, list(fixed.values()))
        if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            return self._extreme(parts, 1.0 if isinstance(node, nodes.MaxExpression) else -1.0)
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
            return _FUNCTIONS[node.getname()](self.apply, parts[0])
        function = OpaqueFunction(node, fixed)
        function = self._opaque.setdefault(function.key, function)
        return self.apply(function, *(part for k, part in enumerate(parts) if k not in fixed))

    def _extreme(self, parts: list[Sum], sign: float) -> Sum:
        """The largest of the parts, or the least for a sign of -1, by halves to keep it shallow."""
        if len(parts) == 1:
            return parts[0]
        half = len(parts) // 2
        one, other = self._extreme(parts[:half], sign), self._extreme(parts[half:], sign)
        gain = self.apply("relu", added(scaled(other, sign), scaled(one, -sign)))
        return added(one, scaled(gain, sign))

    def _product(self, one: Sum, other: Sum) -> Sum:
        if is_constant(one):
            return scaled(other, one.get(CONSTANT, 0.0))
        if is_constant(other):
            return scaled(one, other.get(CONSTANT, 0.0))
        apply = self.graph.apply
        return apply("square", one) if one == other else apply("product", one, other)

    def _power(self, base: Sum, exponent: Sum) -> Sum:
        b, p = base.get(CONSTANT, 0.0), exponent.get(CONSTANT, 0.0)
        if not is_constant(exponent):
            logarithm = _evaluated(math.log, b) if is_constant(base) else self.apply("log", base)
            total = self._product(exponent, logarithm)
            return {CONSTANT: 1.0} if not total else self.apply("exp", total)
        if p == 0 or is_constant(base):
            return _evaluated(math.pow, b, p)
        return base if p == 1 else self.apply(_POWERS.get(p) or power(p), base)


def _evaluated(function: Callable[..., Any], *arguments: Any) -> Sum:
    try:
        return {CONSTANT: function(*arguments)}
    except (ValueError, ArithmeticError) as error:
        raise Undefined(error) from error


def _is_zero(total: Sum) -> bool:
    return is_constant(total) and not total.get(CONSTANT)


def _has_parts(node: Any) -> bool:
    return bool(is_potentially_variable(node) and node.is_expression_type())


Rule = Callable[[Translator, Any], Sum]
_VARIABLES = {VarData, ScalarVar}
# The nodes that may be a number times another node, with the step that puts the number first.
_MULTIPLES = {
    MonomialTermExpression: 1,
    NegationExpression: 1,
    ProductExpression: 1,
    DivisionExpression: -1,
}
_LEAVES = {Translator.constant, Translator.variable, Translator.monomial}
_RULES: dict[type, Rule] = {}  # by the class of a node, as they are met
_OPERATIONS: dict[type, Rule] = {
    MonomialTermExpression: Translator.monomial,
    SumExpression: Translator.addition,
    NegationExpression: Translator.negation,
    ProductExpression: Translator.multiplication,
    DivisionExpression: Translator.division,
    nodes.PowExpression: Translator.exponentiation,
}


def _rule_for(node: Any) -> Rule:
    if not _has_parts(node):
        return Translator.variable if is_potentially_variable(node) else Translator.constant
    if node.is_named_expression_type():
        return Translator.by_name
    return next((r for kind, r in _OPERATIONS.items() if isinstance(node, kind)), Translator.other)


def _shifted(x: Sum, factor: float, offset: float) -> Sum:
    return added(scaled(x, factor), {CONSTANT: offset})


def _plain(name: str) -> Callable[..., Sum]:
    return lambda f, x: f(name, x)


def _odd_or_even(name: str, sign: float) -> Callable[..., Sum]:
    """(g(x) + sign g(-x)) / 2."""
    return lambda f, x: added(scaled(f(name, x), 0.5), scaled(f(name, scaled(x, -1)), sign / 2))


_POWERS: dict[float, str] = {2: "square", -1: "reciprocal", 0.5: "sqrt"}
# Each takes `Translator.apply` and the argument.
_FUNCTIONS: dict[str, Callable[..., Sum]] = {
    **{n: _plain(n) for n in ("exp", "log", "sqrt", "sin", "cos", "tanh", "asin", "atan", "asinh")},
    "log10": lambda f, x: scaled(f("log", x), 1 / math.log(10)),
    "acos": lambda f, x: _shifted(f("asin", x), -1, math.pi / 2),
    "cosh": _odd_or_even("exp", 1),
    "sinh": _odd_or_even("exp", -1),
    "atanh": _odd_or_even("log1p", -1),
    "abs": lambda f, x: added(scaled(f("relu", x), 2), scaled(x, -1)),
    "tan": lambda f, x: f("product", f("sin", x), f("reciprocal", f("cos", x))),
    "acosh": lambda f, x: scaled(f("asinh", f("sqrt", _shifted(x, 0.5, -0.5))), 2),
}
