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

_RECURRENT = "RNN", "GRU", "LSTM", "Scan", "Loop"  # with these, the first axis may count steps


def free_inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    """Older files list their weights as inputs too."""
    stored = {tensor.name for tensor in graph.initializer}
    stored |= {tensor.values.name for tensor in graph.sparse_initializer}
    return [info for info in graph.input if info.name not in stored]


def input_ports(graph: onnx.GraphProto, bounds_shape: Sequence[int] = ()) -> list[Port]:
    """A sole input's dynamic axes, such as a sequence's, take their lengths from `bounds_shape`."""
    inputs = free_inputs(graph)
    recurrent = any(node.op_type in _RECURRENT for node in graph.node)
    ports = [_port(info, bounds_shape if len(inputs) == 1 else (), recurrent) for info in inputs]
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


def constants_among_inputs(graph: onnx.GraphProto) -> list[Port]:
    """Inputs that bear the name of an inner TensorFlow tensor and lack the others' batch axis."""
    inputs = free_inputs(graph)
    static = [info for info in inputs if all(dim.dim_value > 0 for dim in _dims(info))]
    constants = [_port(info) for info in static if re.fullmatch(r".+/.+:\d+", info.name)]
    return constants if len(static) < len(inputs) else []


def _dims(info: onnx.ValueInfoProto) -> list[onnx.TensorShapeProto.Dimension]:
    return list(info.type.tensor_type.shape.dim)


def _port(info: onnx.ValueInfoProto, given: Sequence[int] = (), recurrent: bool = False) -> Port:
    what = f"input '{info.name}'"
    if info.type.tensor_type.elem_type not in {*FLOAT_TYPES, *INTEGER_TYPES, STRING}:
        raise ValueError(
            f"{what} is not a tensor of floats, integers or strings. Export it as one of those"
        )
    if not info.type.tensor_type.HasField("shape"):
        raise ValueError(f"{what} declares no shape. Export the network with a fixed shape")
    dims = _dims(info)
    lengths = [dim.dim_value for dim in dims]
    for axis in (axis for axis, dim in enumerate(dims) if dim.dim_value <= 0):
        name = dims[axis].dim_param.lower()
        counts_steps = recurrent and re.search("seq|time|step|len", name)
        if len(given) == len(dims) and (axis > 0 or recurrent):
            lengths[axis] = given[axis]
        elif counts_steps or (axis > 0 and "batch" not in name):
            raise ValueError(
                f"axis {axis} of {what} has no fixed length. Export the network with a fixed "
                "shape, or if it has one input, give lower as an array of the shape you want"
            )
    shape = tuple(max(length, 1) for length in lengths)
    check_elements(shape, what)
    return Port(info.name, shape)
