"""Run an ONNX graph on symbolic tensors, one operator's rule after another."""

from collections import ChainMap
from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import onnx

from omlt_dca.importers.assembly import refusing
from omlt_dca.importers.onnx.constants import attribute_value, folded, stored_constants
from omlt_dca.importers.onnx.file import domain_of, opsets
from omlt_dca.importers.onnx.operators.catalogue import OPERATORS
from omlt_dca.importers.onnx.operators.rule import Comparison, Node
from omlt_dca.importers.onnx.order import needed_nodes
from omlt_dca.importers.tracing.tensor import Tensor, Value

MAX_NESTING = 50  # of functions and branches; only a function that calls itself goes deeper

Scope = MutableMapping[str, Value]


@dataclass(frozen=True)
class Interpreter:
    opsets: dict[str, int]
    functions: dict[tuple[str, str, str], onnx.FunctionProto]
    float_types: set[int]  # every type that a variable is cast to, gathered as nodes run
    bound: dict[str, onnx.AttributeProto] = field(default_factory=dict)  # a function's attributes
    depth: int = 0

    @classmethod
    def of(cls, model: onnx.ModelProto) -> "Interpreter":
        functions = {(domain_of(f), f.name, f.overload): f for f in model.functions}
        return cls(opsets(model), functions, set())

    def run(
        self, nodes: Sequence[onnx.NodeProto], scope: Scope, wanted: Sequence[str]
    ) -> list[Value]:
        if self.depth > MAX_NESTING:
            raise RecursionError
        for node in needed_nodes(nodes, wanted, scope):
            with refusing(describe(node)):
                results = self._outputs(self._resolved(node), scope, nodes)
                scope.update(zip(node.output, results, strict=False))
                scope.update(dict.fromkeys(node.output[len(results) :]))
        return [_computed(scope, name) for name in wanted]

    def _outputs(
        self, node: onnx.NodeProto, scope: Scope, nodes: Sequence[onnx.NodeProto]
    ) -> Sequence[Value]:
        inputs = [_computed(scope, name) if name else None for name in node.input]
        name = operator_name(node)
        if function := self.functions.get((domain_of(node), node.op_type, node.overload)):
            return self._call(function, node, inputs)
        if name == "If":
            return self._branch(node, inputs[0], scope)
        operator = OPERATORS.get(name)
        variable = any(isinstance(value, Tensor | Comparison) for value in inputs)
        if not variable and not (operator and operator.takes_constants):
            return folded(node, inputs, self.opsets)
        if operator is None:
            raise ValueError(_unsupported(node, scope, nodes))
        if name != "Where" and any(isinstance(value, Comparison) for value in inputs):
            raise ValueError("it makes a step from a comparison, and steps are not supported")
        attributes = {attribute.name: attribute_value(attribute) for attribute in node.attribute}
        version = self.opsets.get(domain_of(node), 1)
        try:
            result = operator.rule(
                Node(attributes, version, len(node.output), self.float_types), *inputs
            )
        except (TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise ValueError(
                f"its inputs or attributes do not fit the operator ({error}). Export it again"
            ) from error
        return result if isinstance(result, list) else [result]

    def _resolved(self, node: onnx.NodeProto) -> onnx.NodeProto:
        """`node` with the enclosing function's attributes in place of references to them."""
        if not any(attribute.ref_attr_name for attribute in node.attribute):
            return node
        resolved = onnx.NodeProto()
        resolved.CopyFrom(node)
        del resolved.attribute[:]
        for attribute in node.attribute:
            reference = attribute.ref_attr_name
            if not reference or reference in self.bound:
                resolved.attribute.append(self.bound[reference] if reference else attribute)
                resolved.attribute[-1].name = attribute.name
        return resolved

    def _call(
        self, function: onnx.FunctionProto, node: onnx.NodeProto, inputs: list[Value]
    ) -> list[Value]:
        bound = {each.name: each for each in (*function.attribute_proto, *node.attribute)}
        inner = replace(
            self, opsets=self.opsets | opsets(function), bound=bound, depth=self.depth + 1
        )
        scope = dict(zip(function.input, inputs, strict=False))
        absent = {name for name in function.input if scope.get(name) is None}
        nodes = [_without(each, absent) for each in function.node] if absent else function.node
        return inner.run(nodes, scope, function.output[: len(node.output)])

    def _branch(self, node: onnx.NodeProto, condition: Value, scope: Scope) -> list[Value]:
        if not isinstance(condition, np.ndarray):
            raise ValueError("its condition depends on the inputs. Export without the branch")
        side = "then_branch" if condition.item() else "else_branch"
        graph = {attribute.name: attribute.g for attribute in node.attribute}[side]
        inner = replace(self, depth=self.depth + 1)
        wanted = [output.name for output in graph.output]
        return inner.run(graph.node, ChainMap(stored_constants(graph), scope), wanted)


def operator_name(node: onnx.NodeProto) -> str:
    return f"{node.domain}.{node.op_type}" if domain_of(node) else node.op_type


def describe(node: onnx.NodeProto) -> str:
    name = (
        f"node '{node.name}'" if node.name else f"the node that makes '{''.join(node.output[:1])}'"
    )
    return f"{name} ({operator_name(node)})"


def _computed(scope: Scope, name: str) -> Value:
    if scope[name] is None:
        raise ValueError(
            f"'{name}' is a side result (indices or training statistics), which is not supported. "
            "Leave it out with outputs=[...]"
        )
    return scope[name]


def _without(node: onnx.NodeProto, absent: set[str]) -> onnx.NodeProto:
    """`node` with the optional inputs that its function's caller left out."""
    copy = onnx.NodeProto()
    copy.CopyFrom(node)
    copy.input[:] = ["" if name in absent else name for name in node.input]
    return copy


def _unsupported(node: onnx.NodeProto, scope: Scope, nodes: Sequence[onnx.NodeProto]) -> str:
    """Name the tensor to cut at: the logits, if this node reads a classifier's probabilities."""
    cut = next(name for name in node.input if isinstance(scope.get(name), Tensor | Comparison))
    producers = {name: each for each in nodes for name in each.output}
    name = cut
    while name in producers:
        producer = producers[name]
        earlier = [each for each in producer.input if isinstance(scope.get(each), Tensor)]
        if producer.op_type in ("Softmax", "LogSoftmax", "Sigmoid") and earlier:
            cut = earlier[0]
            break
        if producer.op_type not in ("Identity", "Cast", "Reshape", "Concat", "Sub") or not earlier:
            break
        name = earlier[-1]
    return (
        f"this operator is not supported. Pass outputs=['{cut}'] to cut the network before it, "
        "or export it with the operators in docs/networks.md"
    )
