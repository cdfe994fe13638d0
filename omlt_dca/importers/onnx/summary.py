"""Describe an ONNX file, whether or not it loads."""

from collections import Counter
from typing import Any

import onnx

from omlt_dca.importers.onnx.file import opsets, read_model
from omlt_dca.importers.onnx.graph import operator_name
from omlt_dca.importers.onnx.inputs import FLOAT_TYPES, free_inputs
from omlt_dca.importers.onnx.outputs import output_names
from omlt_dca.importers.onnx.reader import load_onnx
from omlt_dca.importers.refusals import refusing
from omlt_dca.network.steps import count_trees


def summarise(path: str, outputs: list[str] | None) -> dict[str, Any]:
    """Raises only if there is no model to describe."""
    with refusing(f"Cannot load {path}"):
        model = read_model(path)
    names = outputs or [info.name for info in model.graph.output]
    try:
        loaded = load_onnx(model, outputs=outputs)
    except ValueError as error:
        verdict: dict[str, Any] = {"loads": False, "reason": str(error).partition(": ")[2]}
        verdict |= dict.fromkeys(["neurons", "piecewise_linear", "trees", "categories"])
    else:
        names = outputs or output_names(model.graph, None)  # a classifier's label is left out
        verdict = {
            "loads": True,
            "reason": None,
            "neurons": loaded.network.n_neurons,
            "piecewise_linear": loaded.network.piecewise_linear,
            "trees": count_trees(loaded.network),
            "categories": {name: list(values) for name, values in loaded.categories.items()},
        }
    declared = {info.name: info for info in (*model.graph.value_info, *model.graph.output)}
    return {
        "file": path,
        "opset": opsets(model).get(""),
        "inputs": [_tensor(info) for info in free_inputs(model.graph)],
        "outputs": [_tensor(declared.get(name, onnx.ValueInfoProto(name=name))) for name in names],
        "operators": dict(sorted(Counter(map(operator_name, model.graph.node)).items())),
    } | verdict


def _tensor(info: onnx.ValueInfoProto) -> dict[str, Any]:
    tensor = info.type.tensor_type
    kind = (info.type.WhichOneof("value") or "tensor").removesuffix("_type")
    if tensor.elem_type in onnx.TensorProto.DataType.values()[1:]:
        name = onnx.TensorProto.DataType.Name(tensor.elem_type).lower()
        kind = FLOAT_TYPES.get(tensor.elem_type, name)
    shape = [dim.dim_value or dim.dim_param or "?" for dim in tensor.shape.dim]
    return {"name": info.name, "type": kind, "shape": shape if tensor.HasField("shape") else None}
