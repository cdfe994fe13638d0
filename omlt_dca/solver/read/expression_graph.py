"""Turn a model's nonlinear expressions into one more network, placed on their variables.

Any formula is a chain of sums and element-wise functions, which is what a network is. So the
engine differentiates, batches and bounds the user's rows with the code that it has for networks,
and an ``abs`` becomes a ReLU, with its exact finish. Nodes of one depth and function share a layer.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable
from scipy import sparse

from omlt_dca.network.activation import Activation
from omlt_dca.network.activations import power
from omlt_dca.network.graph import Layer, Network
from omlt_dca.solver.read.opaque import OpaqueFunction

# A weighted sum, by atom: a variable's number from 0 up, ~k for node k, or CONSTANT.
Sum = dict[int | None, float]
CONSTANT = None
# The activation of a node that is only another's operand, and gets its layer beside that one's.
OPERAND = "operand"
# A sum over more depths than this becomes a node, or each step of a chain would read all before it.
MOST_DEPTHS = 4


class Node(NamedTuple):
    """``activation(argument, *operands)``, whose operands are numbers of nodes."""

    activation: str | Activation
    argument: Sum
    operands: tuple[int, ...]
    depth: int


class ExpressionGraph:
    """Collects expressions. Equal parts of them become one node."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.outputs: list[Sum] = []
        self._nodes: list[Node] = []
        self._numbers: dict[Any, int] = {}  # of variables by id, and of nodes by their content
        self._opaque: dict[Any, OpaqueFunction] = {}
        self._seen: dict[int, tuple[Any, Sum]] = {}  # holds each expression, lest its id be reused

    def add(self, expression: Any) -> tuple[list[Any], list[float], float, int | None]:
        """Its linear variables, their weights, its constant, and the output that has the rest."""
        total = self._translate(expression)
        linear = {k: weight for k, weight in total.items() if k is not CONSTANT and k >= 0}
        rest: Sum = {k: weight for k, weight in total.items() if k is not CONSTANT and k < 0}
        self.outputs += [rest] if rest else []
        variables, constant = [self.variables[k] for k in linear], total.get(CONSTANT, 0.0)
        return variables, list(linear.values()), constant, len(self.outputs) - 1 if rest else None

    def network(self) -> tuple[Network, list[Any]]:
        """From the variables inside nonlinear terms to the outputs. Also return those variables."""
        read = {k for node in self._nodes for k in node.argument if k is not CONSTANT and k >= 0}
        places = {atom: (0, index) for index, atom in enumerate(sorted(read))}
        groups = defaultdict(list)
        for number, node in enumerate(self._nodes):
            if node.activation != OPERAND:
                groups[node.depth, node.activation].append(number)
        layers: list[Layer] = []
        sizes = [len(read)]

        def append(sums: list[Sum], *function: Any) -> int:
            layers.append(Layer(*_affine(sums, places, sizes), *function))
            sizes.append(len(sums))
            return len(layers)

        for (_, activation), members in sorted(groups.items(), key=lambda group: group[0][0]):
            columns = zip(*(self._nodes[k].operands for k in members), strict=True)
            operands = tuple(append([self._nodes[k].argument for k in ks]) for ks in columns)
            source = append([self._nodes[k].argument for k in members], activation, operands)
            places |= {~number: (source, index) for index, number in enumerate(members)}
        append(self.outputs)
        return Network(len(read), tuple(layers)), [self.variables[k] for k in sorted(read)]

    def _translate(self, root: Any) -> Sum:
        """Children first, with a stack: a chain of time steps is too deep for recursion."""
        stack = [root]
        while stack:
            if id(top := stack[-1]) in self._seen:
                stack.pop()
            elif not is_potentially_variable(top) or not top.is_expression_type():
                self._seen[id(top)] = top, self._leaf(top)
            elif waiting := [child for child in top.args if id(child) not in self._seen]:
                stack += waiting
            else:
                parts = [self._seen[id(child)][1] for child in top.args]
                self._seen[id(top)] = top, self._operation(top, parts)
        return self._seen[id(root)][1]

    def _leaf(self, leaf: Any) -> Sum:
        if not is_potentially_variable(leaf) or leaf.fixed:
            return {CONSTANT: pyo.value(leaf)}
        if id(leaf) not in self._numbers:
            self._numbers[id(leaf)] = len(self.variables)
            self.variables.append(leaf)
        return {self._numbers[id(leaf)]: 1.0}

    def _operation(self, node: Any, parts: list[Sum]) -> Sum:
        if node.is_named_expression_type():
            return parts[0]
        if isinstance(node, nodes.SumExpression):
            return self._shallow(_total(*((part, 1.0) for part in parts)))
        if all(map(_is_constant, parts)):
            return {CONSTANT: OpaqueFunction.apply(node, [_constant(part) for part in parts])}
        if isinstance(node, nodes.NegationExpression):
            return _total((parts[0], -1.0))
        if isinstance(node, nodes.ProductExpression):
            return self._product(*parts)
        if isinstance(node, nodes.DivisionExpression):
            return self._product(parts[0], self._power(parts[1], {CONSTANT: -1}))
        if isinstance(node, nodes.PowExpression):
            return self._power(*parts)
        if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            sign, best = 1.0 if isinstance(node, nodes.MaxExpression) else -1.0, parts[0]
            for part in parts[1:]:
                gain = self.apply("relu", _total((part, sign), (best, -sign)))
                best = _total((best, 1.0), (gain, sign))
            return best
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
            return _FUNCTIONS[node.getname()](self, parts[0])
        if isinstance(node, nodes.Expr_ifExpression) and _is_constant(parts[0]):
            return parts[1] if _constant(parts[0]) else parts[2]
        fixed = {k: _constant(part) for k, part in enumerate(parts) if _is_constant(part)}
        function = OpaqueFunction(node, fixed)
        function = self._opaque.setdefault(function.key, function)
        return self.apply(function, *(part for k, part in enumerate(parts) if k not in fixed))

    def _shallow(self, total: Sum) -> Sum:
        inner: Sum = {k: weight for k, weight in total.items() if k is not CONSTANT and k < 0}
        if len({self._nodes[~k].depth for k in inner if k is not CONSTANT}) <= MOST_DEPTHS:
            return total
        return {k: w for k, w in total.items() if k not in inner} | self.apply("linear", inner)

    def _product(self, one: Sum, other: Sum) -> Sum:
        for factor, rest in ((one, other), (other, one)):
            if _is_constant(factor):
                return _total((rest, _constant(factor)))
        return self.apply("square", one) if one == other else self.apply("product", one, other)

    def _power(self, base: Sum, exponent: Sum) -> Sum:
        if not _is_constant(exponent):
            logarithm: Sum = (
                {CONSTANT: math.log(_constant(base))}
                if _is_constant(base)
                else self.apply("log", base)
            )
            return self.apply("exp", self._product(exponent, logarithm))
        p = _constant(exponent)
        if p == 0 or _is_constant(base):
            return {CONSTANT: _constant(base) ** p}
        return base if p == 1 else self.apply(_POWERS.get(p) or power(p), base)

    def apply(self, activation: str | Activation, argument: Sum, *operands: Sum) -> Sum:
        """The node for this function of these sums."""
        numbers = tuple(self._node(OPERAND, operand, ()) for operand in operands)
        return {~self._node(activation, argument, numbers): 1.0}

    def _node(self, activation: str | Activation, argument: Sum, operands: tuple[int, ...]) -> int:
        if not all(map(math.isfinite, argument.values())):
            raise ArithmeticError("a coefficient is NaN or infinite")
        key = activation, frozenset(argument.items()), operands
        if key not in self._numbers:
            inner = [*(~k for k in argument if k is not CONSTANT and k < 0), *operands]
            depth = max((self._nodes[k].depth for k in inner), default=0) + (activation != OPERAND)
            self._numbers[key] = len(self._nodes)
            self._nodes.append(Node(activation, argument, operands, depth))
        return self._numbers[key]


def _is_constant(part: Sum) -> bool:
    return len(part) == (CONSTANT in part)


def _constant(part: Sum) -> Any:
    return part.get(CONSTANT, 0.0)


def _total(*weighted: tuple[Sum, float]) -> Sum:
    total: Sum = defaultdict(float)
    for part, factor in weighted:
        for atom, weight in part.items():
            total[atom] += factor * weight
    return {atom: weight for atom, weight in total.items() if weight}


def _affine(sums: list[Sum], places: dict[int, tuple[int, int]], sizes: list[int]) -> Any:
    """A layer's terms and bias."""
    entries = defaultdict(list)
    for row, total in enumerate(sums):
        for atom, weight in total.items():
            if atom is not CONSTANT:
                entries[places[atom][0]].append((weight, row, places[atom][1]))
    terms = []
    for source, found in sorted(entries.items()):
        weights, rows, columns = zip(*found, strict=True)
        shape = len(sums), sizes[source]
        terms.append((source, sparse.csr_array((weights, (rows, columns)), shape, dtype=float)))
    return tuple(terms), np.array([_constant(total) for total in sums], dtype=float)


def _named(name: str, factor: float = 1.0, offset: float = 0.0) -> Callable[..., Sum]:
    return lambda graph, x: _total((graph.apply(name, x), factor), ({CONSTANT: offset}, 1.0))


def _exponentials(sign: float) -> Callable[..., Sum]:
    return lambda graph, x: _total(
        (graph.apply("exp", x), 0.5), (graph.apply("exp", _total((x, -1.0))), sign / 2)
    )


def _shifted(x: Sum, factor: float, offset: float) -> Sum:
    return _total((x, factor), ({CONSTANT: offset}, 1.0))


_POWERS = {2: "square", -1: "reciprocal", 0.5: "sqrt"}
_FUNCTIONS: dict[str, Callable[..., Sum]] = {
    **{n: _named(n) for n in ("exp", "log", "sqrt", "sin", "cos", "tanh", "asin", "atan", "asinh")},
    "log10": _named("log", 1 / math.log(10)),
    "acos": _named("asin", -1, math.pi / 2),
    "cosh": _exponentials(1),
    "sinh": _exponentials(-1),
    "abs": lambda graph, x: _total((graph.apply("relu", x), 2.0), (x, -1.0)),
    "tan": lambda graph, x: graph.apply(
        "product", graph.apply("sin", x), graph.apply("reciprocal", graph.apply("cos", x))
    ),
    "atanh": lambda graph, x: _total(
        (graph.apply("log1p", x), 0.5), (graph.apply("log1p", _shifted(x, -1, 0)), -0.5)
    ),
    "acosh": lambda graph, x: graph.apply(
        "asinh", graph.apply("sqrt", graph.apply("product", _shifted(x, 1, -1), _shifted(x, 1, 1)))
    ),
}
