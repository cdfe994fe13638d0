"""Run an ONNX model in onnxruntime, or in a stand-in where that has no kernel for it.

The first stand-in is ONNX's reference implementation. It has faults of its own (grouped
ConvTranspose, BatchNormalization before opset 14), so the second is a float32 copy of the model.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper

from omlt_dca.importers.agreement import ROUNDOFF, Oracle, Reading, as_columns
from omlt_dca.importers.interface import Port, unflattened
from omlt_dca.importers.onnx.copies import cut, single_precision
from omlt_dca.importers.onnx.inputs import FLOAT_TYPES, free_inputs
from omlt_dca.network.graph import Array

Run = Callable[[Any, dict[str, Array]], Any]
_FATAL_ONLY = 4  # onnxruntime's log level; its errors reach us as exceptions


class OnnxOracle(Oracle):
    def __init__(
        self, model: onnx.ModelProto, ports: Sequence[Port], outputs: Sequence[str], casts: set[int]
    ) -> None:
        self._types = [info.type.tensor_type.elem_type for info in free_inputs(model.graph)]
        self._roundoff = max(ROUNDOFF[FLOAT_TYPES[kind]] for kind in {*self._types, *casts})
        self._ports, self._outputs = ports, list(outputs)
        self._model = cut(model, ports, outputs).SerializeToString()

    def readings(self, points: Array) -> Iterator[Reading]:
        single = [onnx.TensorProto.FLOAT] * len(self._types)
        runtimes: list[tuple[str, Callable[[bytes], Run], Sequence[int]]] = [
            ("onnxruntime", _session, self._types),
            ("onnx.reference", _reference, self._types),
            ("onnxruntime in float32", lambda model: _session(single_precision(model)), single),
        ]
        failures = []
        for name, start, types in runtimes:
            try:
                reading = self._reading(name, start(self._model), types, points)
            except Exception as error:  # neither runtime has a base class for its errors
                failures.append(" ".join(str(error).split())[:300])
                continue
            yield reading
            if start is _session:
                return
        if len(failures) == len(runtimes):
            raise ValueError(
                f"no runtime can run it, so it cannot be checked ({failures[0]}). Export it again"
            )

    def _reading(self, name: str, run: Run, types: Sequence[int], points: Array) -> Reading:
        with np.errstate(all="ignore"):
            feeds = [self._feed(point, types) for point in points.T]
            outputs = as_columns(run(self._outputs, feed) for feed in feeds)
        roundoff = max(self._roundoff, *(ROUNDOFF[FLOAT_TYPES[kind]] for kind in types))
        return Reading(name, roundoff, as_columns(feed.values() for feed in feeds), outputs)

    def _feed(self, point: Array, types: Sequence[int]) -> dict[str, Array]:
        inputs = zip(self._ports, unflattened(point, self._ports), types, strict=True)
        return {port.name: x.astype(helper.tensor_dtype_to_np_dtype(t)) for port, x, t in inputs}


def _session(model: bytes) -> Run:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _FATAL_ONLY
    options.enable_cpu_mem_arena = False
    # For a few points, rewriting the graph would cost more than it saves.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    providers = ["CPUExecutionProvider"]
    return onnxruntime.InferenceSession(model, options, providers, enable_fallback=False).run


def _reference(model: bytes) -> Run:
    from onnx.reference import ReferenceEvaluator

    return ReferenceEvaluator(onnx.ModelProto.FromString(model)).run
