"""Build an ONNX graph of doubles, one operator at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

_OPSET, _IR_VERSION = 17, 8  # old enough for every onnxruntime that we support

Shapes = Mapping[str, Sequence[int | str]]


class GraphBuilder:
    """Tensors go by their names. An array among the operands becomes a constant."""

    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[TensorProto] = []

    def apply(
        self, operator: str, *operands: str | np.ndarray, name: str = "", **attributes: Any
    ) -> str:
        names = [each if isinstance(each, str) else self.constant(each) for each in operands]
        name = name or f"{operator.lower()}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [name], name, **attributes))
        return name

    def constant(self, values: np.ndarray, name: str = "") -> str:
        name = name or f"constant{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(values, name))
        return name

    def model(self, inputs: Shapes, outputs: Shapes) -> onnx.ModelProto:
        given, computed = (
            [helper.make_tensor_value_info(name, TensorProto.DOUBLE, side[name]) for name in side]
            for side in (inputs, outputs)
        )
        body = helper.make_graph(self._nodes, "surrogate", given, computed, self._constants)
        opsets = [helper.make_opsetid("", _OPSET)]
        return helper.make_model(
            body, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="omlt_dca"
        )
