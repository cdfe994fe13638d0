"""The inputs that an ONNX graph leaves to its user."""

import re
from collections.abc import Sequence

import numpy as np
import onnx

from omlt_dca.importers.interface import Box, Port
from omlt_dca.importers.tracing.limits import check_elements
from omlt_dca.network.graph import Array

_TYPES = onnx.TensorProto
FLOAT_TYPES: dict[int, str] = {
    _TYPES.BFLOAT16: "bfloat16",
    _TYPES.FLOAT16: "float16",
    _TYPES.FLOAT: "float32",
    _TYPES.DOUBLE: "float64",
}

INTEGER_TYPES = {
    getattr(_TYPES, f"{sign}INT{bits}") for sign in ("", "U") for bits in (8, 16, 32, 64)
} | {_TYPES.BOOL}
STRING = _TYPES.STRING


def free_inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    """Older files list their weights as inputs too."""
    stored = {tensor.name for tensor in graph.initializer}
    stored |= {tensor.values.name for tensor in graph.sparse_initializer}
    return [info for info in graph.input if info.name not in stored]


def input_ports(graph: onnx.GraphProto) -> list[Port]:
    ports = [_port(info) for info in free_inputs(graph)]
    if not ports:
        raise ValueError("it has no inputs, so there is nothing to optimise")
    return ports


def element_types(graph: onnx.GraphProto, ports: Sequence[Port]) -> Array:
    """ONNX's type for each element of the flat inputs."""
    kinds = [info.type.tensor_type.elem_type for info in free_inputs(graph)]
    return np.repeat(kinds, [port.size for port in ports])


def within_types(box: Box, types: Array) -> Box:
    """The box, drawn in to what Booleans and the short integers can hold."""
    lower, upper = box.lower.copy(), box.upper.copy()
    for kind in INTEGER_TYPES.intersection(np.unique(types).tolist()):
        dtype, chosen = onnx.helper.tensor_dtype_to_np_dtype(kind), types == kind
        low, high = (0, 1) if kind == _TYPES.BOOL else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        if dtype.itemsize <= 2:
            upper[chosen] = np.minimum(upper[chosen], high)
        if dtype.itemsize <= 2 or low == 0:
            lower[chosen] = np.maximum(lower[chosen], low)
    return Box(lower, upper)


def stray_constants(graph: onnx.GraphProto) -> list[Port]:
    """Inputs that bear the name of an inner TensorFlow tensor and lack the others' batch axis."""
    inputs = free_inputs(graph)
    static = [info for info in inputs if all(dim.dim_value > 0 for dim in _dims(info))]
    stray = [_port(info) for info in static if re.fullmatch(r".+/.+:\d+", info.name)]
    return stray if len(static) < len(inputs) else []


def _dims(info: onnx.ValueInfoProto) -> list[onnx.TensorShapeProto.Dimension]:
    return list(info.type.tensor_type.shape.dim)


def _port(info: onnx.ValueInfoProto) -> Port:
    what = f"input '{info.name}'"
    if info.type.tensor_type.elem_type not in {*FLOAT_TYPES, *INTEGER_TYPES, STRING}:
        raise ValueError(
            f"{what} is not a tensor of floats, integers or strings. Export it as one of those"
        )
    if not info.type.tensor_type.HasField("shape"):
        raise ValueError(f"{what} declares no shape. Export the network with a fixed shape")
    for axis, dim in enumerate(_dims(info)):
        if dim.dim_value <= 0 and axis > 0 and "batch" not in dim.dim_param.lower():
            raise ValueError(
                f"axis {axis} of {what} has no fixed length, and only the batch axis may be "
                "dynamic. Export the network with a fixed shape"
            )
    shape = tuple(max(dim.dim_value, 1) for dim in _dims(info))
    check_elements(shape, what)
    return Port(info.name, shape)
