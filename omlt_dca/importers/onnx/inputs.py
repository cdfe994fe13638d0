"""The inputs that an ONNX graph leaves to its user."""

import re

import onnx

from omlt_dca.importers.interface import Port
from omlt_dca.importers.tracing.limits import check_elements

_TYPES = onnx.TensorProto
FLOAT_TYPES: dict[int, str] = {
    _TYPES.BFLOAT16: "bfloat16",
    _TYPES.FLOAT16: "float16",
    _TYPES.FLOAT: "float32",
    _TYPES.DOUBLE: "float64",
}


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
    if info.type.tensor_type.elem_type not in FLOAT_TYPES:
        raise ValueError(f"{what} is not a tensor of floats. Export the network with float inputs")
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
