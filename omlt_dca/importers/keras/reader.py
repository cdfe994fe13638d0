"""Load a network from Keras. Nothing here imports Keras until it is called."""

import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from omlt_dca._support import require
from omlt_dca.importers.agreement import ROUNDOFF, Evaluation, Oracle, as_columns
from omlt_dca.importers.assembly import assemble
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.importers.interface import Port, bounds_shape, read_box, unflattened
from omlt_dca.importers.keras import graph, interpreter
from omlt_dca.importers.refusals import explaining, first_bytes, refusing
from omlt_dca.importers.tracing.builder import Builder
from omlt_dca.importers.tracing.limits import check_elements, check_weights
from omlt_dca.importers.tracing.tensor import Shape
from omlt_dca.network.graph import Array

SUFFIXES = (".keras", ".h5", ".hdf5")


def load_keras(
    source: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    input_bounds: Any = None,
    scaling_object: Any = None,
    outputs: str | Sequence[str] | None = None,
) -> LoadedNetwork:
    """Read a Keras model, and check the result against Keras.

    Args:
        source: A live model, or the path of a ``.keras`` or ``.h5`` file, opened in safe mode.
        lower: As for ``load_onnx``.
        upper: As for ``load_onnx``.
        input_bounds: As for ``load_onnx``.
        scaling_object: As for ``load_onnx``.
        outputs: Names of the layers to expose; by default the model's outputs. ``"name:logits"``
            is that layer's value before its own activation.

    Returns:
        A network for ``ComplementarityReluFormulation`` or for any of OMLT's formulations.

    Raises:
        ImportError: The ``keras`` extra is not installed.
        ValueError: The model or the bounds cannot be used. The message names the layer.
        OSError: The file is missing.

    Example:
        >>> network = load_keras("net.keras", lower=-1, upper=1)  # doctest: +SKIP
    """
    is_path = isinstance(source, str | os.PathLike)
    with refusing(f"Cannot load {os.fspath(source) if is_path else 'the Keras model'}"):
        model = _opened(Path(source)) if is_path else source
        if not isinstance(model, require("keras", "keras").Model):
            raise TypeError(f"Expected a path or a keras.Model, and got {type(source).__name__}.")
        model = graph.cut(model, [outputs] if isinstance(outputs, str) else outputs)
        check_weights([model.count_params()])
        given = bounds_shape(lower, upper) if len(model.inputs) == 1 else ()
        inputs = [_port(tensor, given) for tensor in model.inputs]
        box = read_box(inputs, lower, upper, input_bounds)
        builder = Builder([port.shape for port in inputs])
        whole = np.repeat([t.dtype not in ROUNDOFF for t in model.inputs], [p.size for p in inputs])
        builder.integer.update(np.flatnonzero(whole).tolist())
        with np.errstate(all="ignore"):  # weights that overflow are refused where they arise
            values = interpreter.run(model, builder.inputs)
        return assemble(builder, inputs, values, box, scaling_object, _KerasOracle(model, inputs))


def _opened(path: Path) -> Any:
    first_bytes(path)
    if path.suffix not in SUFFIXES:
        raise ValueError("its name must end in .keras or .h5. For an ONNX file, use load_onnx")
    keras = require("keras", "keras")
    problem = "it is damaged, or holds custom code that Keras's safe mode will not run"
    remedy = "If you trust it, open it with keras.saving.load_model, and pass the model"
    if _keras_version(path).startswith("2."):
        problem = "it is a Keras 2 file that Keras 3 cannot open"
        call = f"model.load_weights({path.name!r})"
        remedy = f"Build the same layers in Keras 3, call {call}, and pass the model"
    with explaining(problem, remedy):
        return keras.saving.load_model(path.absolute(), compile=False, safe_mode=True)


def _keras_version(path: Path) -> str:
    """That which saved the file, or nothing if the file does not say."""
    with suppress(Exception):  # h5py, zipfile and json each raise their own
        if path.suffix == ".keras":
            return str(json.loads(zipfile.Path(path, "metadata.json").read_text())["keras_version"])
        with require("h5py", "keras").File(path) as file:
            return np.array(file.attrs["keras_version"], str).item()
    return ""


def _port(tensor: Any, given: Shape) -> Port:
    """Open axes beside the batch's take their lengths from `given`, with or without the batch."""
    what = f"input '{tensor.name}'"
    if tensor.dtype not in (*ROUNDOFF, "int32", "int64"):
        raise ValueError(f"{what} is {tensor.dtype}. Build the model with floats, int32 or int64")
    if None in tensor.shape[1:] and len(given) - len(tensor.shape) not in (0, -1):
        raise ValueError(
            f"{what} has the shape {tensor.shape}. Fix every axis but the batch, or if it is the "
            "only input, give lower as an array of the shape you want"
        )
    shape = tuple(
        n or (given[k - len(tensor.shape)] if k else 1) for k, n in enumerate(tensor.shape)
    )
    check_elements(shape, what)
    return Port(tensor.name, shape)


class _KerasOracle(Oracle):
    def __init__(self, model: Any, ports: Sequence[Port]) -> None:
        self._model, self._ports = model, ports
        types = {tensor.dtype for tensor in model.inputs} | graph.compute_types(model)
        self._roundoff = max(ROUNDOFF.get(kind, 0.0) for kind in types)

    def evaluations(self, points: Array) -> Iterator[Evaluation]:
        feeds = [self._feed(point) for point in points.T]
        if all(tensor.shape[0] is None for tensor in (*self._model.inputs, *self._model.outputs)):
            batch = self._outputs([np.concatenate(each) for each in zip(*feeds, strict=True)])
            outputs = as_columns(zip(*(np.split(y, len(feeds)) for y in batch), strict=True))
        else:
            outputs = as_columns(map(self._outputs, feeds))
        yield Evaluation("Keras", self._roundoff, as_columns(feeds), outputs)

    def _feed(self, point: Array) -> list[Array]:
        pairs = zip(unflattened(point, self._ports), self._model.inputs, strict=True)
        return [(x if t.dtype in ROUNDOFF else x.round()).astype(t.dtype) for x, t in pairs]

    def _outputs(self, feed: list[Array]) -> list[Array]:
        keras = require("keras", "keras")
        results = self._model(feed if len(feed) > 1 else feed[0], training=False)
        return [keras.ops.convert_to_numpy(result) for result in keras.tree.flatten(results)]
