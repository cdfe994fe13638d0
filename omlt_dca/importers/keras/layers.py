"""One small rule for each Keras layer: ``rule(layer, inputs)``, in inference mode.

A rule leaves the layer's own activation to the interpreter.
"""

from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from omlt_dca._support import require
from omlt_dca.importers.keras import images
from omlt_dca.importers.keras.operations import Rule, function_rule, general_relu, mask_values
from omlt_dca.importers.tracing import linear, piecewise, smooth
from omlt_dca.importers.tracing.categories import lookup, one_hot, to_integer
from omlt_dca.importers.tracing.layout import axes_of, concatenated, rearranged
from omlt_dca.importers.tracing.tensor import Tensor, finite
from omlt_dca.network.graph import Array


def _dense(layer: Any, x: Tensor) -> Tensor:
    kernel, equation = finite(layer.kernel), getattr(layer, "equation", None)
    y = linear.matmul(x, kernel) if equation is None else linear.einsum(equation, [x, kernel])
    return y if layer.bias is None else y + finite(layer.bias)


def _tokens(x: Tensor) -> Tensor:
    if not to_integer(x):
        raise ValueError("it rounds a computed value, which is a step. Feed it an input directly")
    return x


def _category_encoding(layer: Any, x: Tensor) -> Tensor:
    codes = one_hot(_tokens(x), range(layer.num_tokens))
    if layer.output_mode == "one_hot":
        return codes.reshape(layer.compute_output_shape(x.shape))
    counts = linear.total(codes, [-2]).reshape((*x.shape[:-1], -1))
    plain = layer.output_mode == "count" or x.shape[-1] == 1
    return counts if plain else piecewise.minimum([counts, np.ones(())])


def _dot(layer: Any, operands: list[Tensor]) -> Tensor:
    """Each operand's other axes follow the batch axis in the result."""
    pairs = list(zip(operands, np.broadcast_to(layer.axes, 2).tolist(), strict=True))
    if layer.normalize:
        pairs = [(smooth.normalized(x, [axis], 2, _epsilon()), axis) for x, axis in pairs]
    a, b = (rearranged(x, np.moveaxis, axis, -1) for x, axis in pairs)
    rows = [x.reshape((x.shape[0], -1, x.shape[-1])) for x in (a, b)]
    shape = (*a.shape[1:-1], *b.shape[1:-1]) or (1,)
    return linear.einsum("bik,bjk->bij", rows).reshape((a.shape[0], *shape))


def _masked_mean(layer: Any, x: Tensor, mask: Any = None) -> Tensor:
    mean = images.LAYERS["GlobalAveragePooling1D"]
    if mask is None:
        return mean(layer, x)
    steps, first = x.builder.lift(mask_values(mask)), layer.data_format == "channels_first"
    weights = rearranged(steps, np.expand_dims, 1 if first else 2)
    return mean(layer, x * weights) / mean(layer, weights)


def _epsilon() -> float:
    return float(require("keras", "keras").config.epsilon())


def _along(weights: Any, layer: Any, x: Tensor, default: float = 0.0) -> Array:
    """`weights`, which may be None, shaped to lie along the layer's axes of `x`."""
    if weights is None:
        return np.array(default)
    axes = axes_of(layer.axis, x)
    return finite(weights).reshape([n if k in axes else 1 for k, n in enumerate(x.shape)])


def _rescaled(layer: Any, unit: Tensor) -> Tensor:
    return unit * _along(layer.gamma, layer, unit, 1.0) + _along(layer.beta, layer, unit)


def _batch_normalization(layer: Any, x: Tensor, mask: Any = None) -> Tensor:
    """A mask counts only in training."""
    deviation = np.sqrt(_along(layer.moving_variance, layer, x) + layer.epsilon)
    return _rescaled(layer, (x - _along(layer.moving_mean, layer, x)) / deviation)


def _layer_normalization(layer: Any, x: Tensor) -> Tensor:
    if layer.rms_scaling:
        deviation = (smooth.variance(x, axes_of(layer.axis, x)) + layer.epsilon).activate("sqrt")
        return _rescaled(layer, x / deviation)
    return _rescaled(layer, smooth.standardized(x, axes_of(layer.axis, x), layer.epsilon))


def _rms_normalization(layer: Any, x: Tensor) -> Tensor:
    unit = smooth.unit_mean_square(x, axes_of(layer.axis, x), layer.epsilon)
    return unit * _along(layer.scale, layer, x)


def _group_normalization(layer: Any, x: Tensor) -> Tensor:
    channels = rearranged(x, np.moveaxis, layer.axis, 1)
    unit = smooth.standardized(channels.reshape((x.shape[0], layer.groups, -1)), [2], layer.epsilon)
    unit = rearranged(unit.reshape(channels.shape), np.moveaxis, 1, layer.axis)
    return _rescaled(layer, unit)


def _normalization(layer: Any, x: Tensor) -> Tensor:
    mean, deviation = finite(layer.mean), np.maximum(np.sqrt(finite(layer.variance)), _epsilon())
    return x * deviation + mean if layer.invert else (x - mean) / deviation


def _flatten(layer: Any, x: Tensor) -> Tensor:
    if layer.data_format == "channels_first" and x.ndim > 1:
        x = x.transpose([0, *range(2, x.ndim), 1])
    return x.reshape((x.shape[0], -1))


def _merging(merge: Callable[[list[Tensor]], Tensor]) -> Rule:
    """Keras gives an operand of lower rank its new axes after the batch axis."""

    def rule(layer: Any, operands: list[Tensor]) -> Tensor:
        rank = max(x.ndim for x in operands)
        return merge([x[:, *[None] * (rank - x.ndim)] for x in operands])

    return rule


_IDLE_IN_INFERENCE = (
    *("Identity", "ActivityRegularization", "Dropout", "AlphaDropout"),
    *("GaussianDropout", "GaussianNoise", *(f"SpatialDropout{rank}D" for rank in (1, 2, 3))),
    *(f"Random{kind}" for kind in ("Brightness", "Contrast", "Flip", "Rotation", "Translation")),
    "RandomZoom",
)
# No export could help with these layers and operations.
STEPS = (
    *("Masking", "Discretization", "Hashing", "HardShrink", "Threshold", "Sign", "Round", "Floor"),
    *("Ceil", "Argmax", "Argmin", "Any", "Greater", "GreaterEqual", "Less", "LessEqual", "Equal"),
)

LAYERS: dict[str, Rule] = {
    **dict.fromkeys(["Dense", "EinsumDense"], _dense),
    "Embedding": lambda layer, x: lookup(_tokens(x), finite(layer.embeddings)),
    "CategoryEncoding": _category_encoding,
    **images.LAYERS,
    "GlobalAveragePooling1D": _masked_mean,
    "ReLU": general_relu,
    "LeakyReLU": function_rule("leaky_relu", "negative_slope"),
    "PReLU": function_rule("leaky_relu", "alpha"),
    "ELU": function_rule("elu", "alpha"),
    "Softmax": function_rule("softmax", "axis"),
    "Normalization": _normalization,
    "BatchNormalization": _batch_normalization,
    "LayerNormalization": _layer_normalization,
    "RMSNormalization": _rms_normalization,
    "GroupNormalization": _group_normalization,
    "UnitNormalization": lambda layer, x: smooth.normalized(x, axes_of(layer.axis, x), 2, 1e-12),
    "Rescaling": lambda layer, x: x * finite(layer.scale) + layer.offset,
    "Flatten": _flatten,
    "Reshape": lambda layer, x: x.reshape((x.shape[0], *layer.target_shape)),
    "Permute": lambda layer, x: x.transpose([0, *layer.dims]),
    "RepeatVector": lambda layer, x: x.take(x.positions()[:, None].repeat(layer.n, axis=1)),
    "Concatenate": lambda layer, operands: concatenated(operands, layer.axis),
    "Dot": _dot,
    "Add": _merging(lambda operands: reduce(add, operands)),
    "Subtract": _merging(lambda operands: operands[0] - operands[1]),
    "Average": _merging(lambda operands: reduce(add, operands) / len(operands)),
    "Multiply": _merging(lambda operands: reduce(mul, operands)),
    "Maximum": _merging(piecewise.maximum),
    "Minimum": _merging(piecewise.minimum),
    **dict.fromkeys(["Activation", *_IDLE_IN_INFERENCE], function_rule("identity")),
}
