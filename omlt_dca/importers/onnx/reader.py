"""Load a network from ONNX."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx

from omlt_dca.importers.assembly import assemble, refusing
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.importers.interface import Port, read_box, uncovered
from omlt_dca.importers.omlt.bounds_file import bounds_file_beside
from omlt_dca.importers.onnx.constants import stored_constants
from omlt_dca.importers.onnx.file import Source, label, read_model
from omlt_dca.importers.onnx.graph import Interpreter
from omlt_dca.importers.onnx.inputs import input_ports, stray_constants
from omlt_dca.importers.onnx.oracle import OnnxOracle
from omlt_dca.importers.tracing.tensor import Builder, Tensor, Value


def load_onnx(
    source: Source,
    *,
    lower: Any = None,
    upper: Any = None,
    input_bounds: Any = None,
    scaling_object: Any = None,
    outputs: str | Sequence[str] | None = None,
) -> LoadedNetwork:
    """Read an ONNX model, and check the result against onnxruntime.

    Args:
        source: A path, to a plain or a gzipped file, or an ``onnx.ModelProto``.
        lower, upper: Bounds on the model's inputs: scalars, arrays in the input's shape, or one
            flat C-order array over all inputs. A dynamic batch axis becomes 1.
        input_bounds: The same bounds in OMLT's form, ``{index: (lower, upper)}``, or the path of
            the ``.bounds.json`` that OMLT saves beside a model.
        scaling_object: OMLT's scaling between the block's variables and the model's tensors.
            Bounds apply on the model's side of it, as they do in OMLT's reader.
        outputs: Names of the tensors to expose; by default the graph's outputs.

    Returns:
        A network for ``ComplementarityReluFormulation`` or for any of OMLT's formulations.

    Raises:
        ValueError: The model or the bounds cannot be used. The message says where and why.
        OSError: The file or its external data is missing.
    """
    with refusing(f"Cannot load {label(source)}"):
        network = convert(
            read_model(source),
            lower=lower,
            upper=upper,
            input_bounds=input_bounds,
            scaling_object=scaling_object,
            outputs=outputs,
        )
    unbounded = lower is None and upper is None and input_bounds is None
    if unbounded and isinstance(source, str | os.PathLike) and (path := bounds_file_beside(source)):
        warnings.warn(
            f"The inputs of {source} have no bounds, though OMLT saved some beside it. "
            f"To use them, pass input_bounds={str(path)!r}.",
            stacklevel=2,
        )
    return network


def convert(
    model: onnx.ModelProto,
    *,
    lower: Any = None,
    upper: Any = None,
    input_bounds: Any = None,
    scaling_object: Any = None,
    outputs: str | Sequence[str] | None = None,
) -> LoadedNetwork:
    """`load_onnx` for a model from `read_model`. The caller's `refusing` names it in errors."""
    inputs = input_ports(model.graph)
    box = read_box(inputs, lower, upper, input_bounds)
    explicit = input_bounds is not None or np.ndim(lower) or np.ndim(upper)
    if not explicit and (stray := stray_constants(model.graph)):
        raise ValueError(uncovered(stray))
    names = _output_names(model.graph, outputs)
    builder, interpreter = Builder([port.shape for port in inputs]), Interpreter.of(model)
    given = {port.name: tensor for port, tensor in zip(inputs, builder.inputs, strict=True)}
    values = _run(interpreter, model.graph, given, names)
    ports = [Port(name, value.shape) for name, value in zip(names, values, strict=True)]
    network = builder.finish(values)
    oracle = OnnxOracle(model, inputs, names, interpreter.float_types)
    return assemble(network, inputs, ports, box, scaling_object, oracle)


def _output_names(graph: onnx.GraphProto, outputs: str | Sequence[str] | None) -> list[str]:
    if outputs is None:
        return [info.name for info in graph.output]
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    tensors = [info.name for info in graph.input] + [n for node in graph.node for n in node.output]
    unknown = [name for name in names if name not in tensors]
    if unknown or not names:
        problem = f"it has no tensor named {unknown[0]!r}" if unknown else "outputs is empty"
        raise ValueError(f"{problem}. Pass outputs= some of its tensors, which end {tensors[-8:]}")
    return names


def _run(
    interpreter: Interpreter, graph: onnx.GraphProto, given: dict[str, Tensor], names: list[str]
) -> list[Value]:
    try:
        with np.errstate(all="ignore"):  # weights that overflow are refused where they arise
            values = interpreter.run(graph.node, {**stored_constants(graph), **given}, names)
    except RecursionError:
        raise ValueError("its functions call each other in a cycle. Export it again") from None
    for name, value in zip(names, values, strict=True):
        if not isinstance(value, Tensor | np.ndarray):
            kind = "sequence" if type(value) is tuple else "comparison"
            raise ValueError(f"output '{name}' is a {kind}. Pass outputs= an earlier tensor")
    if not any(value.size for value in values):
        raise ValueError("its outputs have no elements. Pass outputs= another tensor")
    return values
