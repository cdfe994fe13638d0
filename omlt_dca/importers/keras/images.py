"""Keras's layers over one to three axes of space. The work is done with channels first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from omlt_dca.importers.keras.operations import Rule
from omlt_dca.importers.tracing import windows
from omlt_dca.importers.tracing.functions import reduced
from omlt_dca.importers.tracing.layout import check_result, padded
from omlt_dca.importers.tracing.tensor import Tensor, finite
from omlt_dca.importers.tracing.windows import Axis, resampled
from omlt_dca.network.graph import Array


def _channels_first(rule: Rule) -> Rule:
    def moved(layer: Any, x: Tensor) -> Tensor:
        if getattr(layer, "data_format", "channels_last") == "channels_first":
            return rule(layer, x)
        y = rule(layer, x.transpose([0, -1, *range(1, x.ndim - 1)]))
        return y.transpose([0, *range(2, y.ndim), 1])

    return moved


def _axes(layer: Any, x: Tensor, window: Sequence[int]) -> list[Axis]:
    dilations = getattr(layer, "dilation_rate", [1] * len(window))
    axes = [Axis(*row) for row in zip(x.shape[2:], window, layer.strides, dilations, strict=True)]
    if layer.padding == "same":
        return [axis.padded_by(axis.same_padding) for axis in axes]
    if layer.padding == "causal":
        return [replace(axis, before=axis.span - 1) for axis in axes]
    return axes


def _turned(kernel: Any) -> Array:
    """From Keras's (*window, a, b) to (b, a, *window)."""
    return np.moveaxis(finite(kernel), [-1, -2], [0, 1])


def _biased(layer: Any, y: Tensor) -> Tensor:
    return y + finite(layer.bias).reshape(-1, *[1] * (y.ndim - 2)) if layer.use_bias else y


def _convolution(layer: Any, x: Tensor) -> Tensor:
    axes = _axes(layer, x, layer.kernel_size)
    return _biased(layer, windows.convolve(x, _turned(layer.kernel), axes, layer.groups))


def _depthwise(layer: Any, x: Tensor, kernel: Any) -> Tensor:
    filters = _turned(finite(kernel).reshape(*layer.kernel_size, 1, -1))
    return windows.convolve(x, filters, _axes(layer, x, layer.kernel_size), x.shape[1])


def _separable(layer: Any, x: Tensor) -> Tensor:
    y = _depthwise(layer, x, layer.depthwise_kernel)
    axes = [Axis(length, 1) for length in y.shape[2:]]
    return _biased(layer, windows.convolve(y, _turned(layer.pointwise_kernel), axes))


def _transposed_convolution(layer: Any, x: Tensor) -> Tensor:
    """The gradient of the convolution that maps the output's shape to the input's."""
    first = layer.data_format == "channels_first"
    shape = layer.compute_output_shape(x.shape if first else (1, *x.shape[2:], x.shape[1]))
    pairs = zip(
        _axes(layer, x, layer.kernel_size), shape[2:] if first else shape[1:-1], strict=True
    )
    axes = [axis.padded_by(axis.padded_by(0).spread_length - length) for axis, length in pairs]
    return _biased(layer, windows.convolve_transposed(x, _turned(layer.kernel), axes))


def _global(name: str) -> Rule:
    return lambda layer, x: reduced(name, x, range(2, x.ndim), layer.keepdims)


def _bordered(x: Tensor, widths: Any) -> Tensor:
    return padded(x, [(0, 0), (0, 0), *np.reshape(widths, (-1, 2)).tolist()], "constant")


def _up_sampling(layer: Any, x: Tensor) -> Tensor:
    interpolation = getattr(layer, "interpolation", "nearest")
    if interpolation not in ("nearest", "bilinear"):
        raise ValueError(f"'{interpolation}' is not supported. Use 'nearest' or 'bilinear'")
    for axis, factor in enumerate(np.atleast_1d(layer.size), 2):
        check_result(x, [x.size, factor])
        steps = np.arange(x.shape[axis] * factor)
        places = steps // factor if interpolation == "nearest" else (steps + 0.5) / factor - 0.5
        x = resampled(x, axis, places)
    return x


_RULES: dict[str, Rule] = {
    "Conv{}D": _convolution,
    "Conv{}DTranspose": _transposed_convolution,
    "DepthwiseConv{}D": lambda layer, x: _biased(layer, _depthwise(layer, x, layer.kernel)),
    "SeparableConv{}D": _separable,
    "MaxPooling{}D": lambda layer, x: windows.max_pool(x, _axes(layer, x, layer.pool_size)),
    "AveragePooling{}D": lambda layer, x: windows.average_pool(x, _axes(layer, x, layer.pool_size)),
    "GlobalMaxPooling{}D": _global("max"),
    "GlobalAveragePooling{}D": _global("mean"),
    "ZeroPadding{}D": lambda layer, x: _bordered(x, layer.padding),
    "Cropping{}D": lambda layer, x: _bordered(x, np.negative(layer.cropping)),
    "UpSampling{}D": _up_sampling,
}
LAYERS = {name.format(n): _channels_first(rule) for name, rule in _RULES.items() for n in (1, 2, 3)}
del LAYERS["DepthwiseConv3D"], LAYERS["SeparableConv3D"]  # Keras has none
