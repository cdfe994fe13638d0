"""Resize, and its forerunner Upsample."""

from collections.abc import Callable

import numpy as np
import onnx

from omlt_dca.importers.onnx.operators.rule import OnnxNode, RuleSet, constant, integers
from omlt_dca.importers.tracing.limits import check_elements
from omlt_dca.importers.tracing.resampling import resampled
from omlt_dca.importers.tracing.tensor import Tensor, Value, finite
from omlt_dca.network.graph import Array

rules = RuleSet("affine")

_ROUNDINGS: dict[str, Callable[[Array], Array]] = {
    "round_prefer_floor": lambda places: np.ceil(places - 0.5),
    "round_prefer_ceil": lambda places: np.floor(places + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}


@rules("Upsample")
def upsample(node: OnnxNode, x: Tensor, scales: Value = None) -> Tensor:
    scales = finite(node.attributes["scales"] if scales is None else constant(scales))
    lengths = [_scaled(*each) for each in zip(x.shape, scales, strict=True)]
    check_elements(lengths)
    for axis, scale in enumerate(scales):
        places = np.arange(lengths[axis]) / scale
        x = _read(node, x, axis, places, "floor" if scale >= 1 else "ceil")
    return x


@rules("Resize")
def resize(node: OnnxNode, x: Tensor, *inputs: Value) -> Tensor:
    if node.opset < 11:
        return upsample(node, x, *inputs)
    _, scales, sizes = (*inputs, None, None)[:3]
    if node.get("antialias") or node.get("keep_aspect_ratio_policy", "stretch") != "stretch":
        raise ValueError("antialias and keep_aspect_ratio_policy are not supported. Leave them out")
    axes = node.get("axes") or range(x.ndim)
    if sizes is not None and sizes.size:
        targets = [(n, n / x.shape[k]) for k, n in zip(axes, integers(sizes), strict=True)]
    else:
        given = zip(axes, finite(constant(scales)), strict=True)
        targets = [(_scaled(x.shape[k], scale), scale) for k, scale in given]
    check_elements(length for length, _ in targets)
    for axis, (length, scale) in zip(axes, targets, strict=True):
        places = _places(node, x.shape[axis], length, scale)
        x = _read(node, x, axis, places, node.get("nearest_mode", "round_prefer_floor"))
    return x


def _scaled(length: int, scale: float) -> int:
    return int(np.float32(length) * np.float32(scale))  # runtimes multiply in the scale's type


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


def _read(node: OnnxNode, x: Tensor, axis: int, places: Array, rounding: str) -> Tensor:
    mode = node.get("mode", "nearest")
    if mode == "nearest":
        return resampled(x, axis, _ROUNDINGS[rounding](places.astype(np.float32)))
    if mode != "linear":
        raise ValueError(f"the mode '{mode}' is not supported. Use 'nearest' or 'linear'")
    node.float_types.add(onnx.TensorProto.FLOAT)  # runtimes compute the weights in it
    return resampled(x, axis, places)
