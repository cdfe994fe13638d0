"""Sums, products and reductions. They are affine unless two variables multiply."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np
import onnx
from numpy.lib.array_utils import normalize_axis_tuple

from omlt_dca.importers.onnx.operators.rule import OnnxNode, Rule, RuleSet, integers
from omlt_dca.importers.tracing import linear
from omlt_dca.importers.tracing.layout import transposed
from omlt_dca.importers.tracing.masks import as_finite
from omlt_dca.importers.tracing.tensor import Tensor, Value, exact, finite

rules = RuleSet("affine")

rules("Add")(lambda node, a, b: as_finite(a) + as_finite(b))
rules("Sub")(lambda node, a, b: a - b)
rules("Mul")(lambda node, a, b: a * b)
rules("Neg")(lambda node, x: -x)
rules("Sum")(lambda node, *terms: reduce(add, map(exact, terms)))
rules("Mean")(lambda node, *terms: reduce(add, map(exact, terms)) / len(terms))
rules("MatMul")(lambda node, a, b: linear.matmul(a, b))
rules("Einsum")(lambda node, *operands: linear.einsum(node.attributes["equation"], operands))


@rules("Div")
def divide(node: OnnxNode, a: Value, b: Value) -> Tensor:
    if any(isinstance(value, np.ndarray) and value.dtype.kind in "iu" for value in (a, b)):
        raise ValueError("it divides integers, which rounds. Cast them to floats first")
    return a / b


def reduction(reduce_axes: Callable[[Tensor, Sequence[int]], Tensor]) -> Rule:
    """The rule of a Reduce operator, from a function that leaves the axes at length 1."""

    def rule(node: OnnxNode, x: Tensor, given: Value = None) -> Tensor:
        every = [] if node.get("noop_with_empty_axes") else range(x.ndim)
        axes = normalize_axis_tuple(tuple(node.integers("axes", given) or every), x.ndim)
        reduced = reduce_axes(x, axes)
        if node.get("keepdims", 1):
            return reduced
        return reduced.reshape([n for axis, n in enumerate(x.shape) if axis not in axes])

    return rule


rules("ReduceSum")(reduction(linear.total))
rules("ReduceMean")(reduction(linear.mean))


@rules("Gemm")
def gemm(node: OnnxNode, a: Value, b: Value, c: Value = None) -> Tensor:
    if node.get("transA") and a.ndim > 1:
        a = transposed(a, [*range(a.ndim - 2), -1, -2])
    b = transposed(b) if node.get("transB") else b
    product, alpha, beta = linear.matmul(a, b), node.get("alpha", 1.0), node.get("beta", 1.0)
    product = product if alpha == 1 else product * alpha
    return product if c is None or beta == 0 else product + exact(c) * beta


@rules("CumSum")
def cumulative_sum(node: OnnxNode, x: Tensor, given: Value) -> Tensor:
    (axis,) = integers(given)
    return linear.cumulative_sum(x, axis, node.get("exclusive", 0), node.get("reverse", 0))


@rules("BatchNormalization")
def batch_normalization(
    node: OnnxNode, x: Tensor, scale: Value, bias: Value, mean: Value, variance: Value
) -> Tensor:
    if node.get("training_mode") or node.n_outputs > 1:
        raise ValueError("it is in training mode. Export the network in evaluation mode")
    scale, bias, mean, variance = (
        by_channel(finite(each), x) for each in (scale, bias, mean, variance)
    )
    return (x - mean) * (scale / np.sqrt(variance + node.get("epsilon", 1e-5))) + bias


def by_channel(value: Value, x: Tensor) -> Value:
    """`value` shaped so that its first axis meets axis 1 of `x`."""
    return value.reshape(value.shape + (1,) * max(0, x.ndim - 1 - value.ndim))


@rules("ai.onnx.ml.Scaler")
def scaler(node: OnnxNode, x: Tensor) -> Tensor:
    node.float_types.add(onnx.TensorProto.FLOAT)
    return (x - np.array(node.get("offset", 0.0))) * np.array(node.get("scale", 1.0))


@rules("ai.onnx.ml.Imputer")
def imputer(node: OnnxNode, x: Tensor) -> Tensor:
    if np.isfinite(node.get("replaced_value_float", 0.0)):
        raise ValueError("it replaces a number, which is a jump. Let it replace only NaN")
    return x


@rules("ai.onnx.ml.LinearRegressor")
def linear_regressor(node: OnnxNode, x: Tensor) -> Tensor:
    if node.get("post_transform", "NONE") != "NONE":
        raise ValueError("its post_transform is not supported. Export it as a separate operator")
    node.float_types.add(onnx.TensorProto.FLOAT)
    weights = np.reshape(node.attributes["coefficients"], (node.get("targets", 1), -1))
    rows = x.reshape((-1, x.shape[-1]))
    return linear.matmul(rows, weights.T) + np.array(node.get("intercepts") or 0.0)
