"""Smooth operators, which become nonlinear rows."""

import math

import numpy as np
import onnx
from numpy.lib.array_utils import normalize_axis_index

from omlt_dca.importers.onnx.operators.arithmetic import by_channel
from omlt_dca.importers.onnx.operators.rule import OnnxNode, RuleSet
from omlt_dca.importers.tracing import linear, smooth
from omlt_dca.importers.tracing.limits import check_weights
from omlt_dca.importers.tracing.tensor import Tensor, Value

rules = RuleSet("smooth")

_LEAST_NORM = 1e-12


rules.by_name("Sigmoid Tanh Softplus Softsign Mish Elu Celu Selu HardSwish Erf Exp Expm1 Log Log1p")
rules.by_name("Sqrt Reciprocal Pow Sin Cos Tan Sinh Cosh Asin Acos Atan Asinh Acosh Atanh")
rules.by_name("ReduceLogSumExp ReduceProd ReduceSumSquare ReduceL2")
rules.by_name("Erfc")  # no standard operator, but in Keras's GELU
rules("Softmax")(lambda node, x: smooth.softmax(x, _softmax_axes(node, x)))
rules("LogSoftmax")(lambda node, x: smooth.log_softmax(x, _softmax_axes(node, x)))


def _softmax_axes(node: OnnxNode, x: Tensor) -> list[int]:
    if node.opset >= 13:
        return [node.get("axis", -1)]
    return _axes_from(node.get("axis", 1), x)  # older opsets flatten the input to a matrix


def _axes_from(axis: int, x: Tensor) -> list[int]:
    return list(range(normalize_axis_index(axis, x.ndim), x.ndim))


@rules("Gelu")
def gelu(node: OnnxNode, x: Tensor) -> Tensor:
    return x.activate({"none": "gelu", "tanh": "gelu_tanh"}[node.get("approximate", "none")])


@rules("Swish")
def swish(node: OnnxNode, x: Tensor) -> Tensor:
    alpha = node.get("alpha", 1.0)
    return (x * alpha).activate("silu") / alpha if alpha else x / 2


@rules("LayerNormalization")
def layer_normalization(
    node: OnnxNode, x: Tensor, scale: Value, bias: Value = None
) -> list[Tensor]:
    axes = _axes_from(node.get("axis", -1), x)
    mean = linear.mean(x, axes)
    centred = x - mean
    inverse = 1 / (linear.mean(centred * centred, axes) + _epsilon(node)).activate("sqrt")
    return [centred * inverse * scale + (0.0 if bias is None else bias), mean, inverse]


@rules("RMSNormalization")
def rms_normalization(node: OnnxNode, x: Tensor, scale: Value) -> Tensor:
    return smooth.unit_mean_square(x, _axes_from(node.get("axis", -1), x), _epsilon(node)) * scale


@rules("GroupNormalization", "InstanceNormalization")  # the second has a group for each channel
def group_normalization(node: OnnxNode, x: Tensor, scale: Value, bias: Value) -> Tensor:
    grouped = x.reshape((x.shape[0], node.get("num_groups", x.shape[1]), -1))
    unit = smooth.standardized(grouped, [2], _epsilon(node))
    # Opset 18 has a scale for each group, and opset 21 one for each channel.
    unit = unit.reshape((x.shape[0], math.prod(scale.shape), -1))
    return (unit * by_channel(scale, unit) + by_channel(bias, unit)).reshape(x.shape)


@rules("LpNormalization")
def lp_normalization(node: OnnxNode, x: Tensor) -> Tensor:
    """ONNX maps a vector of zeros to itself, and so does dividing by a floor."""
    return smooth.normalized(x, [node.get("axis", -1)], node.get("p", 2), _LEAST_NORM)


@rules("LRN")
def local_response_normalization(node: OnnxNode, x: Tensor) -> Tensor:
    size, channels = node.attributes["size"], x.shape[1]
    check_weights([channels, channels])
    window = np.tri(channels, k=size // 2) - np.tri(channels, k=-((size + 1) // 2))
    squares = linear.einsum("bc...,dc->bd...", [x * x, window])
    base = squares * (node.get("alpha", np.float32(1e-4)) / size) + node.get("bias", 1.0)
    return x * (base.activate("log") * -node.get("beta", 0.75)).activate("exp")


def _epsilon(node: OnnxNode) -> float:
    node.float_types.add(onnx.TensorProto.FLOAT)  # the statistics' type, unless the file asks
    return float(node.get("epsilon", np.float32(1e-5)))
