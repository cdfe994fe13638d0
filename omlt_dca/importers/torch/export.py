"""Export a module to ONNX in memory, with either of PyTorch's exporters."""

import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import onnx

from omlt_dca._support import require
from omlt_dca.importers.onnx.file import read_model
from omlt_dca.importers.onnx.inputs import free_inputs
from omlt_dca.importers.torch.oracle import root_cause


class ExportError(ValueError):
    """The exporter gave no model that we could use."""


def exported(module: Any, inputs: Sequence[Any], names: list[str], dynamo: bool) -> onnx.ModelProto:
    export, file = require("torch", "torch").onnx.export, io.BytesIO()
    require("onnxscript", "torch")
    try:
        with _quiet():
            target = None if dynamo else file
            program = export(module, inputs, target, dynamo=dynamo, output_names=names)
    except Exception as error:  # each stage of each exporter has its own class
        raise ExportError(
            f"PyTorch cannot export it to ONNX ({root_cause(error)}). Write that step another way"
        ) from None
    model = program.model_proto if dynamo else onnx.ModelProto.FromString(file.getvalue())
    if len(free_inputs(model.graph)) != len(inputs):
        raise ExportError("it ignores one of its inputs. Leave that out of the module")
    return read_model(model)


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporters print their progress and their graphs, and warn of their own internals."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        sink = io.StringIO()
        with redirect_stdout(sink), redirect_stderr(sink), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
