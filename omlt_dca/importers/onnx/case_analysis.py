"""Read comparisons and signs whose steps cancel, as in Softshrink, a Huber loss or x * (x > 0).

A node that makes or reads a step gives a `Jump`. If the node, with the element-wise nodes before
it, is a function of one tensor u, we cut u's range wherever a comparison changes. Between two cuts
each comparison is a constant. If the resulting formulas meet, the node gives a tensor again.
"""

import itertools
from collections import ChainMap
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import onnx

from omlt_dca.importers.onnx.operators.rule import Comparison, Jump
from omlt_dca.importers.tracing.cases import Case, agree, joined
from omlt_dca.importers.tracing.tensor import Builder, Tensor, Value

Evaluate = Callable[[onnx.NodeProto, MutableMapping[str, Value]], Sequence[Value]]

MAX_NODES = 64  # in one function; an activation needs a dozen at most
_SAME_CUT = 1e-12  # two comparisons whose cuts differ by this share are one

# Each gives its result from the sign of its first input minus its second (or 0), and that input.
_BY_SIGN: dict[str, Callable[[Any, Value], Value]] = {
    "Greater": lambda sign, x: sign > 0,
    "GreaterOrEqual": lambda sign, x: sign >= 0,
    "Less": lambda sign, x: sign < 0,
    "LessOrEqual": lambda sign, x: sign <= 0,
    "Equal": lambda sign, x: sign == 0,
    "Sign": lambda sign, x: sign,
    "Abs": lambda sign, x: x * sign,
    "Relu": lambda sign, x: x * max(sign, 0),
}
_BOOLEAN = "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal", "Not", "And", "Or", "Xor"
_ELEMENT_WISE = {
    *_BOOLEAN,
    *("Sign", "Abs", "Relu", "Where", "Cast", "CastLike", "Identity", "Neg", "Add", "Sub"),
    *("Mul", "Div", "Pow", "Sum", "Max", "Min", "Clip", "LeakyRelu", "Elu", "Selu", "Softplus"),
    *("Sigmoid", "Tanh", "Erf", "Exp", "Expm1", "Log", "Log1p", "Sqrt", "Reciprocal", "Sin", "Cos"),
}


def passes_steps(node: onnx.NodeProto) -> bool:
    """Whether a step in this node's input may yet cancel."""
    return node.op_type in _ELEMENT_WISE


def without_steps(
    nodes: Sequence[onnx.NodeProto], scope: Mapping[str, Value], evaluate: Evaluate
) -> Tensor | None:
    """The output of the last of `nodes`, if it is a continuous function of one earlier tensor."""
    found = None if nodes[-1].op_type in _BOOLEAN else _function(nodes, scope, evaluate)
    if found is None:
        return None
    try:
        cases = found.cases(-np.inf, np.inf)
        for left, right in itertools.pairwise(cases):
            cut, on_cut = np.array([left.high]), found.case(left.high, left.high)
            if not (agree(left, right, cut) and agree(left, on_cut, cut)):
                return None
    except ValueError:  # a curve is compared, or a formula is undefined on a whole interval
        return None
    return joined(scope[found.variable], cases).broadcast_to(found.shape)


class _SignChanges(Exception):
    """A comparison changes inside the interval, at ``args[0]``."""


@dataclass(frozen=True)
class _Function:
    """Element-wise `nodes` that read the tensor `variable` and scalar `constants`."""

    variable: str
    nodes: list[onnx.NodeProto]
    constants: dict[str, Value]
    shape: tuple[int, ...]
    evaluate: Evaluate

    def cases(self, low: float, high: float) -> list[Case]:
        try:
            return [self.case(low, high)]
        except _SignChanges as change:
            return self.cases(low, change.args[0]) + self.cases(change.args[0], high)

    def case(self, low: float, high: float) -> Case:
        """Run the nodes on one variable, to learn the sign that each comparison sees."""
        signs: dict[int, Any] = {}

        def learn(number: int, margin: Tensor) -> None:
            if set(margin.terms) <= {0}:
                signs[number] = _sign(margin, low, high)
            elif self.nodes[number].op_type not in ("Abs", "Relu"):
                raise ValueError("the roots of a curve are not known")

        self._run(signs, learn, Builder([(1,)]).inputs[0])
        return Case(low, high, partial(self._run, signs, None))

    def _run(
        self, signs: dict[int, Any], learn: Callable[[int, Tensor], None] | None, u: Tensor
    ) -> Value:
        scope = ChainMap({self.variable: u}, self.constants)
        for number, node in enumerate(self.nodes):
            inputs = [scope[name] for name in node.input if name]
            if learn and node.op_type in _BY_SIGN:
                learn(number, u.builder.lift(inputs[0]) - (inputs[1] if inputs[1:] else 0.0))
            if number in signs:
                result = _BY_SIGN[node.op_type](signs[number], inputs[0])
            elif node.op_type == "Where":
                result = inputs[1] if inputs[0] else inputs[2]
            else:
                (result,) = self.evaluate(node, scope)
            scope[node.output[0]] = _in_one_type(result)
        return scope[self.nodes[-1].output[0]]


def _function(
    nodes: Sequence[onnx.NodeProto], scope: Mapping[str, Value], evaluate: Evaluate
) -> _Function | None:
    """Go back from the last node until all that it depends on comes from one tensor."""
    needed, taken, constants, shapes = {nodes[-1].output[0]}, [], {}, []
    for node in reversed(nodes):
        if needed.isdisjoint(node.output):
            continue
        if node.op_type not in _ELEMENT_WISE or len(taken) == MAX_NODES:
            return None
        taken.append(node)
        needed.remove(node.output[0])
        for name in filter(None, node.input):
            value = scope[name]
            if isinstance(value, Tensor | Comparison | Jump):
                needed.add(name)
            elif value.size and (value == value.flat[0]).all():
                constants[name] = _in_one_type(value.flat[0])
                shapes.append(value.shape)
            else:
                return None
        if len(needed) == 1 and isinstance(u := scope[min(needed)], Tensor):
            shape = np.broadcast_shapes(u.shape, *shapes)
            return _Function(min(needed), taken[::-1], constants, shape, evaluate)
    return None


def _in_one_type(value: Value) -> Value:
    """ONNX's operators on constants need them all in one type."""
    if isinstance(value, Tensor):
        return value
    return np.asarray(value, bool if np.asarray(value).dtype == bool else float)


def _sign(margin: Tensor, low: float, high: float) -> Any:
    """The sign of ``slope * u + bias`` inside the interval, or on it if it is a single point."""
    slope = (margin.terms[0] @ np.ones(1))[0] if margin.terms else 0.0
    if slope == 0:
        return np.sign(margin.bias[0])
    root = -margin.bias[0] / slope
    slack = _SAME_CUT * abs(root)
    if low + slack < root < high - slack:
        raise _SignChanges(root)
    return np.sign(slope) * (int(root < high - slack) - int(root > low + slack))
