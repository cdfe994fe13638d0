"""What a rule is given: an `OnnxNode`, and its inputs, with None for one that is left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from omlt_dca.importers.tracing.functions import function_named, reduced
from omlt_dca.importers.tracing.tensor import Tensor, Value

Rule = Callable[..., Any]  # returns a value, or a list of them for several outputs

# ONNX's default settings, where `function_named` has others.
_DEFAULTS = {"LeakyRelu": {"alpha": np.float32(0.01)}, "HardSigmoid": {"alpha": np.float32(0.2)}}


@dataclass(frozen=True)
class OnnxNode:
    attributes: dict[str, Any]
    opset: int
    n_outputs: int
    float_types: set[int]  # a rule that rounds to an ONNX type adds it here
    run: Callable[[Any, Sequence[Value]], list[Value]]  # a subgraph, in the scope of this node

    def get(self, name: str, default: Any = None) -> Any:
        return self.attributes.get(name, default)

    def integers(self, name: str, given: Value) -> list[int] | None:
        """A list that older opsets hold in the attribute `name`, and newer ones in an input."""
        return self.get(name) if given is None else integers(given)


class Inequality(NamedTuple):
    """True where `margin` is positive. What happens at zero is left open."""

    margin: Tensor


class Jump(NamedTuple):
    """A value that changes in a step. It can be used only if a later node cancels the step."""

    origin: str = ""  # the node that made the step

    @property
    def refusal(self) -> str:
        return (
            f"has a step from {self.origin or 'a comparison'}, and steps are supported only where "
            "they cancel within a function of one tensor. Use Relu, Max, Min, Clip or Sigmoid there"
        )


class Operator(NamedTuple):
    rule: Rule
    kind: str
    takes_constants: bool  # if not, a node without variables goes to the reference implementation


# Every operator that may act on a variable. On constants, any standard operator may.
OPERATORS: dict[str, Operator] = {}


@dataclass(frozen=True)
class RuleSet:
    """Registers operators of one kind. Use it as a decorator: ``@rules("Gemm")``."""

    kind: str
    takes_constants: bool = False

    def __call__(self, *names: str) -> Callable[[Rule], Rule]:
        def register(rule: Rule) -> Rule:
            OPERATORS.update(dict.fromkeys(names, Operator(rule, self.kind, self.takes_constants)))
            return rule

        return register

    def by_name(self, names: str) -> None:
        """Register operators that are the functions or the reductions of the same names."""
        for name in names.split():
            self(name)(partial(_reduction if name.startswith("Reduce") else _function, name))


def _function(name: str, node: OnnxNode, *inputs: Value) -> Value:
    given = _DEFAULTS.get(name, {}) | node.attributes
    settings = {key: given[key] for key in ("alpha", "beta", "gamma") if key in given}
    return function_named(name)(*inputs, **settings)


def _reduction(name: str, node: OnnxNode, x: Tensor, given: Value = None) -> Tensor:
    axes = node.integers("axes", given) or ([] if node.get("noop_with_empty_axes") else None)
    return reduced(name.removeprefix("Reduce"), x, axes, node.get("keepdims", 1))


def constant(value: Value) -> Any:
    if isinstance(value, Tensor):
        raise ValueError(
            "a shape, index or setting of it depends on the network's inputs. "
            "Export it as a constant"
        )
    return np.asarray(value)


def integers(value: Value) -> list[int]:
    return [int(entry) for entry in constant(value).ravel()]
