"""One small rule for each Keras layer: ``rule(layer, inputs)``, in inference mode."""

from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from omlt_dca._support import require
from omlt_dca.importers.keras import images as keras_images
from omlt_dca.importers.keras.activations import activated
from omlt_dca.importers.tracing import linear, piecewise, smooth
from omlt_dca.importers.tracing.layout import concatenated, transposed
from omlt_dca.importers.tracing.tensor import Tensor, exact, finite
from omlt_dca.network.graph import Array

Rule = Callable[..., Tensor]


def _then_activation(rule: Rule) -> Rule:
    def whole(layer: Any, x: Tensor) -> Tensor:
        y, function = rule(layer, x), layer.activation
        kind = type(function)
        if kind.__name__ in LAYERS and kind.__module__.startswith("keras."):
            return LAYERS[kind.__name__](function, y)
        return activated(function, y)

    return whole


def _dense(layer: Any, x: Tensor) -> Tensor:
    y = linear.matmul(x, finite(layer.kernel))
    return y + finite(layer.bias) if layer.use_bias else y


def _relu(layer: Any, x: Tensor) -> Tensor:
    if layer.threshold:
        raise ValueError("a threshold makes it jump, and steps are not supported. Leave it at 0")
    y = piecewise.leaky_relu(x, layer.negative_slope)
    return y if layer.max_value is None else y - piecewise.relu(x - layer.max_value)


def _axes(layer: Any) -> list[int]:
    return np.atleast_1d(layer.axis).tolist()


def _along(weights: Any, layer: Any, x: Tensor, default: float = 0.0) -> Array:
    """`weights`, which may be None, shaped to lie along the layer's axes of `x`."""
    if weights is None:
        return np.array(default)
    axes = [axis % x.ndim for axis in _axes(layer)]
    return finite(weights).reshape([n if k in axes else 1 for k, n in enumerate(x.shape)])


def _rescaled(layer: Any, unit: Tensor) -> Tensor:
    return unit * _along(layer.gamma, layer, unit, 1.0) + _along(layer.beta, layer, unit)


def _batch_normalization(layer: Any, x: Tensor) -> Tensor:
    deviation = np.sqrt(_along(layer.moving_variance, layer, x) + layer.epsilon)
    return _rescaled(layer, (x - _along(layer.moving_mean, layer, x)) / deviation)


def _layer_normalization(layer: Any, x: Tensor) -> Tensor:
    if layer.rms_scaling:
        raise ValueError("rms_scaling is not supported. Leave it off, or export the model to ONNX")
    return _rescaled(layer, smooth.standardized(x, _axes(layer), layer.epsilon))


def _normalization(layer: Any, x: Tensor) -> Tensor:
    smallest = require("keras", "keras").config.epsilon()
    mean, deviation = finite(layer.mean), np.maximum(np.sqrt(finite(layer.variance)), smallest)
    return x * deviation + mean if layer.invert else (x - mean) / deviation


def _flatten(layer: Any, x: Tensor) -> Tensor:
    if layer.data_format == "channels_first" and x.ndim > 1:
        x = transposed(x, [0, *range(2, x.ndim), 1])
    return x.reshape((x.shape[0], -1))


def _merging(merge: Callable[[list[Tensor]], Tensor]) -> Rule:
    """Keras gives an operand of lower rank its new axes after the batch axis."""

    def rule(layer: Any, operands: list[Tensor]) -> Tensor:
        rank = max(x.ndim for x in operands)
        return merge(
            [x.reshape((x.shape[0], *[1] * (rank - x.ndim), *x.shape[1:])) for x in operands]
        )

    return rule


def _unchanged(layer: Any, x: Tensor) -> Tensor:
    return x


_IDLE_IN_INFERENCE = (
    *("Identity", "ActivityRegularization", "Dropout", "AlphaDropout"),
    *("GaussianDropout", "GaussianNoise", *(f"SpatialDropout{rank}D" for rank in (1, 2, 3))),
)

LAYERS: dict[str, Rule] = {
    "Dense": _then_activation(_dense),
    "Activation": _then_activation(_unchanged),
    **{name: _then_activation(rule) for name, rule in keras_images.CONVOLUTIONS.items()},
    **keras_images.LAYERS,
    "ReLU": _relu,
    "LeakyReLU": lambda layer, x: piecewise.leaky_relu(x, layer.negative_slope),
    "PReLU": lambda layer, x: piecewise.leaky_relu(x, layer.alpha),
    "ELU": lambda layer, x: smooth.elu(x, layer.alpha),
    "Softmax": lambda layer, x: smooth.softmax(x, _axes(layer)),
    "Normalization": _normalization,
    "BatchNormalization": _batch_normalization,
    "LayerNormalization": _layer_normalization,
    "Rescaling": lambda layer, x: x * finite(layer.scale) + layer.offset,
    "Flatten": _flatten,
    "Reshape": lambda layer, x: x.reshape((x.shape[0], *layer.target_shape)),
    "Permute": lambda layer, x: transposed(x, [0, *layer.dims]),
    "RepeatVector": lambda layer, x: x.take(x.positions()[:, None].repeat(layer.n, axis=1)),
    "Concatenate": lambda layer, operands: concatenated(operands, layer.axis),
    "Add": _merging(lambda operands: reduce(add, operands)),
    "Subtract": _merging(lambda operands: operands[0] - operands[1]),
    "Average": _merging(lambda operands: reduce(add, operands) / len(operands)),
    "Multiply": _merging(lambda operands: reduce(mul, operands)),
    "Maximum": _merging(piecewise.maximum),
    "Minimum": _merging(piecewise.minimum),
    **dict.fromkeys(_IDLE_IN_INFERENCE, _unchanged),
}

# What Python's operators and the commonest of keras.ops leave in a functional model.
OPERATIONS: dict[str, Rule] = {
    "Add": lambda op, a, b: exact(a) + exact(b),
    "Subtract": lambda op, a, b: exact(a) - exact(b),
    "Multiply": lambda op, a, b: exact(a) * exact(b),
    "Divide": lambda op, a, b: exact(a) / exact(b),
    "TrueDivide": lambda op, a, b: exact(a) / exact(b),
    "Matmul": lambda op, a, b: linear.matmul(exact(a), exact(b)),
    "Maximum": lambda op, a, b: piecewise.maximum([a, b]),
    "Minimum": lambda op, a, b: piecewise.minimum([a, b]),
    "Negative": lambda op, x: -x,
    "Absolute": lambda op, x: piecewise.absolute(x),
    "Abs": lambda op, x: piecewise.absolute(x),
    "Relu": lambda op, x: piecewise.relu(x),
    "ReLU": _relu,
    "Clip": lambda op, x: piecewise.clip(x, op.x_min, op.x_max),
    "Concatenate": lambda op, operands: concatenated([*map(exact, operands)], op.axis),
    "GetItem": lambda op, x, key: x.take(x.positions()[key]),
}
