"""Many standard operators, such as Attention, are defined as a function of simpler ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper

from omlt_dca.importers.onnx.inputs import FLOAT_TYPES
from omlt_dca.importers.tracing.tensor import Tensor, Value

# Those whose definitions need nothing but our rules, as ONNX's own test cases confirm.
EXPANDED = (
    *("Attention", "CenterCropPad", "MeanVarianceNormalization", "ReduceLogSum"),
    *("RotaryEmbedding", "Shrink", "ThresholdedRelu"),
)


def definition(node: onnx.NodeProto, inputs: Sequence[Value], opset: int) -> onnx.FunctionProto:
    """The standard's function for this node, with the attributes' defaults."""
    try:
        schema: Any = onnx.defs.get_schema(node.op_type, opset)  # its stubs lack the functions
        if not (schema.has_function or schema.has_context_dependent_function):
            schema = onnx.defs.get_schema(node.op_type)  # a later opset may define it
        if schema.has_function:
            function = schema.function_body
        else:
            types = [_type(value, _float_type(inputs)).SerializeToString() for value in inputs]
            body = schema.get_context_dependent_function(node.SerializeToString(), types)
            function = onnx.FunctionProto.FromString(body)
    except (onnx.defs.SchemaError, RuntimeError) as error:
        raise ValueError(f"it is not a valid standard operator ({error})") from None
    defaults = (attribute.default_value for attribute in schema.attributes.values())
    function.attribute_proto.extend(default for default in defaults if default.name)
    return function


def _float_type(inputs: Sequence[Value]) -> int:
    """A variable has no type of its own, so it takes that of the constants beside it."""
    arrays = (value for value in inputs if isinstance(value, np.ndarray))
    kinds = (helper.np_dtype_to_tensor_dtype(array.dtype) for array in arrays)
    return next((kind for kind in kinds if kind in FLOAT_TYPES), onnx.TensorProto.FLOAT)


def _type(value: Value, float_type: int) -> onnx.TypeProto:
    if value is None:
        return onnx.TypeProto()
    kind = float_type if isinstance(value, Tensor) else helper.np_dtype_to_tensor_dtype(value.dtype)
    return helper.make_tensor_type_proto(kind, value.shape)
