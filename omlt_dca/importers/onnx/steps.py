"""Turn a step back into a tensor, in the three cases where that is exact.

- It cancels, as in Softshrink or x * (x > 0), and leaves a continuous function.
- It depends on a category alone, as a padding mask does, and so is an entry of a table.
- It only wraps the negative indices of an embedding, and our indices are never negative.
"""

import itertools
from collections.abc import MutableMapping, Sequence

import numpy as np
import onnx

from omlt_dca.importers.onnx.case_analysis import (
    ELEMENT_WISE,
    Evaluate,
    ScalarFunction,
    function_of,
)
from omlt_dca.importers.onnx.operators.rule import Inequality, Jump
from omlt_dca.importers.tracing.cases import Piece, agree, joined
from omlt_dca.importers.tracing.categories import dependences, lookup
from omlt_dca.importers.tracing.tensor import Tensor, Value

_BOOLEAN = "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal", "Not", "And", "Or", "Xor"


def resolved(
    nodes: Sequence[onnx.NodeProto], scope: MutableMapping[str, Value], evaluate: Evaluate
) -> Sequence[Value] | None:
    """The outputs of the last of `nodes`, which makes or reads a step. None if the step stays."""
    node = nodes[-1]
    if node.op_type not in _BOOLEAN:
        function = function_of(node.output[0], nodes, scope, evaluate)
        if function and (tensor := _continuous(function)):
            return [tensor]
    steps = [name for name in node.input if isinstance(scope.get(name), Inequality | Jump)]
    for name in steps:
        function = function_of(name, nodes, scope, evaluate)
        if function is None:
            return None
        tensor = _tabulated(function)
        if not tensor and node.op_type == "Gather" and name == node.input[1]:
            tensor = _unwrapped(function)
        if not tensor:
            return None
        scope[name] = tensor
    return evaluate(node, scope) if steps else None


def passed_on(node: onnx.NodeProto, step: Jump, origin: str) -> Jump:
    """An element-wise node keeps a step, which a later node may yet cancel. Others refuse it."""
    if node.op_type not in ELEMENT_WISE:
        raise ValueError(f"its input {step.refusal}")
    return Jump(step.origin or origin)


def _continuous(function: ScalarFunction) -> Tensor | None:
    cases = function.cases()
    for left, right in itertools.pairwise(cases):
        cut = np.array([left.high])
        if not (agree(left, right, cut) and agree(left, function.case(cut[0], cut[0]), cut)):
            return None
    return joined(function.argument, cases).broadcast_to(function.shape) if cases else None


def _tabulated(function: ScalarFunction) -> Tensor | None:
    u = function.argument
    categories = u.builder.steps.categories
    elements = dependences(u) if categories else [None]
    reached = [e.at(categories[e.input][1].values) for e in elements if e and e.input in categories]
    if len(reached) < len(elements) or not (cases := function.cases()):
        return None
    keys = np.unique(np.concatenate(reached))
    table = np.zeros(len(keys))
    for case in [*cases, *(function.case(each.low, each.low) for each in cases[1:])]:
        inside = (case.low <= keys) & (keys <= case.high)
        table[inside] = case.at(keys[inside])
    return lookup(u, table, keys.tolist()).broadcast_to(function.shape)


def _unwrapped(function: ScalarFunction) -> Tensor | None:
    identity = Piece(0.0, np.inf, lambda u: u)
    cases = [case for case in function.cases() if case.high > 0]
    if len(cases) != 1 or not agree(identity, cases[0], identity.samples()):
        return None
    at_zero = agree(identity, function.case(0.0, 0.0), np.zeros(1))
    return function.argument.broadcast_to(function.shape) if at_zero else None
