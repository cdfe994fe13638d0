"""Convolution, pooling and resizing operators."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import onnx

from omlt_dca.importers.onnx.operators.arithmetic import by_channel
from omlt_dca.importers.onnx.operators.rule import OnnxNode, RuleSet, constant, integers
from omlt_dca.importers.tracing import linear, piecewise, windows
from omlt_dca.importers.tracing.limits import check_elements
from omlt_dca.importers.tracing.tensor import Shape, Tensor, Value, finite
from omlt_dca.importers.tracing.windows import Axis
from omlt_dca.network.graph import Array

rules = RuleSet("affine")
maxima = RuleSet("piecewise linear")

rules("GlobalAveragePool")(lambda node, x: linear.mean(x, range(2, x.ndim)))
maxima("GlobalMaxPool")(lambda node, x: piecewise.largest(x, range(2, x.ndim)))
maxima("MaxPool")(lambda node, x: windows.max_pool(x, _padded_axes(node, x)))

_ROUNDINGS: dict[str, Callable[[Array], Array]] = {
    "round_prefer_floor": lambda places: np.ceil(places - 0.5),
    "round_prefer_ceil": lambda places: np.floor(places + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}


@rules("AveragePool")
def average_pool(node: OnnxNode, x: Tensor) -> Tensor:
    return windows.average_pool(x, _padded_axes(node, x), node.get("count_include_pad", False))


@rules("Conv")
def convolution(node: OnnxNode, x: Value, kernel: Value, bias: Value = None) -> Tensor:
    kernel = finite(kernel)
    x = x if isinstance(x, Tensor) else bias.builder.lift(x)
    y = windows.convolve(x, kernel, _padded_axes(node, x, kernel.shape[2:]), node.get("group", 1))
    return y if bias is None else y + by_channel(bias, y)


@rules("ConvTranspose")
def transposed_convolution(node: OnnxNode, x: Value, kernel: Value, bias: Value = None) -> Tensor:
    kernel = finite(kernel)
    x = x if isinstance(x, Tensor) else bias.builder.lift(x)
    axes = _axes(node, x.shape, kernel.shape[2:])
    extras = node.get("output_padding") or [0] * len(axes)
    lengths = (node.get("output_shape") or [None] * len(axes))[-len(axes) :]
    axes = [_cropped(node, *each) for each in zip(axes, extras, lengths, strict=True)]
    y = windows.convolve_transposed(x, kernel, axes, node.get("group", 1))
    return y if bias is None else y + by_channel(bias, y)


@rules("Col2Im")
def columns_to_image(node: OnnxNode, x: Tensor, image: Value, block: Value) -> Tensor:
    """Add up the blocks (batch, channels * block, places) where they lie in the image."""
    shape = (x.shape[0], x.shape[1] // math.prod(integers(block)), *integers(image))
    check_elements(shape)
    targets = windows.window_members(shape, _axes(node, shape, integers(block)))
    return linear.added_at(x, np.moveaxis(targets, -1, 2), shape)


def _axes(node: OnnxNode, shape: Shape, window: Sequence[int]) -> list[Axis]:
    rank = len(shape) - 2
    explicit = _auto_pad(node) == "NOTSET"
    pads = (explicit and node.get("pads")) or [0] * 2 * rank
    strides, dilations = (node.get(name) or [1] * rank for name in ("strides", "dilations"))
    columns = shape[2:], window, strides, dilations, pads[:rank], pads[rank:]
    if rank < 1 or any(len(column) != rank for column in columns):
        raise ValueError(f"its kernel, strides or pads do not fit an input of shape {shape}")
    return [Axis(*row) for row in zip(*columns, strict=True)]


def _auto_pad(node: OnnxNode) -> str:
    mode = node.get("auto_pad") or "NOTSET"
    if mode not in ("NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"):
        raise ValueError(f"its auto_pad '{mode}' is not in the ONNX standard. Export it again")
    return mode


def _padded_axes(node: OnnxNode, x: Tensor, window: Sequence[int] | None = None) -> list[Axis]:
    axes = _axes(node, x.shape, window or node.attributes["kernel_shape"])
    if _auto_pad(node).startswith("SAME"):
        return [axis.padded_by(axis.same_padding, _auto_pad(node) == "SAME_LOWER") for axis in axes]
    return [replace(axis, round_up=bool(node.get("ceil_mode"))) for axis in axes]


def _cropped(node: OnnxNode, axis: Axis, extra: int, length: int | None) -> Axis:
    """The padding of a transposed convolution, from `output_padding` and `output_shape`."""
    full = axis.padded_by(0).spread_length + extra
    if length is not None or _auto_pad(node).startswith("SAME"):
        total = max(0, full - axis.length * axis.stride) if length is None else full - length
        axis = axis.padded_by(total, _auto_pad(node) != "SAME_UPPER")
    return replace(axis, after=axis.after - extra)


@rules("Resize", "Upsample")
def resize(node: OnnxNode, x: Tensor, *inputs: Value) -> Tensor:
    """Upsample, and Resize before opset 11, take only scales and count places from 0."""
    old = node.opset < 11 or len(inputs) < 2
    scales, sizes = (*inputs[not old :], node.get("scales"), None)[:2]
    if node.get("antialias") or node.get("keep_aspect_ratio_policy", "stretch") != "stretch":
        raise ValueError("antialias and keep_aspect_ratio_policy are not supported. Leave them out")
    if (mode := node.get("mode", "nearest")) not in ("nearest", "linear"):
        raise ValueError(f"the mode '{mode}' is not supported. Use 'nearest' or 'linear'")
    axes = node.get("axes") or range(x.ndim)
    if not old and sizes is not None and sizes.size:
        targets = [(n, n / x.shape[k]) for k, n in zip(axes, integers(sizes), strict=True)]
    else:  # runtimes multiply in the scale's type
        given = zip(axes, finite(constant(scales)), strict=True)
        targets = [(int(np.float32(x.shape[k]) * np.float32(scale)), scale) for k, scale in given]
    check_elements(length for length, _ in targets)
    for axis, (length, scale) in zip(axes, targets, strict=True):
        places = np.arange(length) / scale if old else _places(node, x.shape[axis], length, scale)
        if mode == "nearest":
            usual = "round_prefer_floor" if not old else "floor" if scale >= 1 else "ceil"
            places = _ROUNDINGS[node.get("nearest_mode", usual)](places.astype(np.float32))
        else:
            node.float_types.add(onnx.TensorProto.FLOAT)  # runtimes compute the weights in it
        x = windows.resampled(x, axis, places)
    return x


def _places(node: OnnxNode, old: int, new: int, scale: float) -> Array:
    """Where each element of the result lies on the original axis."""
    steps = np.arange(new, dtype=float)
    centres = (steps + 0.5) / scale - 0.5
    places = {
        "half_pixel": centres,
        "half_pixel_symmetric": centres + (old - new / scale) / 2,
        "pytorch_half_pixel": centres if new > 1 else steps,
        "align_corners": steps * (old - 1) / max(new - 1, 1),
        "asymmetric": steps / scale,
        "tf_half_pixel_for_nn": centres + 0.5 if scale != 1 else steps,
    }
    mode = node.get("coordinate_transformation_mode", "half_pixel")
    if mode not in places:
        raise ValueError(f"the coordinate mode '{mode}' is not supported. Use 'half_pixel'")
    return places[mode]
