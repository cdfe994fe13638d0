"""Run an ONNX model in onnxruntime, or in ONNX's reference implementation where that cannot."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper

from omlt_dca.importers.agreement import ROUNDOFF, Oracle, as_columns
from omlt_dca.importers.interface import Port, unflattened
from omlt_dca.importers.onnx_inputs import FLOAT_TYPES, free_inputs
from omlt_dca.importers.onnx_order import needed_nodes
from omlt_dca.network.graph import Array

Run = Callable[[Any, dict[str, Array]], Any]
_FATAL_ONLY = 4  # onnxruntime's log level; its errors reach us as exceptions


class OnnxOracle(Oracle):
    name = "onnxruntime"

    def __init__(
        self, model: onnx.ModelProto, ports: Sequence[Port], outputs: Sequence[str], casts: set[int]
    ) -> None:
        types = [info.type.tensor_type.elem_type for info in free_inputs(model.graph)]
        self.roundoff = max(ROUNDOFF[FLOAT_TYPES[kind]] for kind in {*types, *casts})
        self._inputs = list(zip(ports, types, strict=True))
        self._outputs = list(outputs)
        self._model = self._cut(model).SerializeToString()

    def run(self, points: Array) -> tuple[Array, Array]:
        feeds = [self._feed(point) for point in points.T]
        failures = []
        for name, start in ("onnxruntime", self._session), ("onnx.reference", self._reference):
            try:
                with np.errstate(all="ignore"):
                    run = start()
                    results = as_columns(run(self._outputs, feed) for feed in feeds)
            except Exception as error:  # neither runtime has a base class for its errors
                failures.append(f"{name}: {' '.join(str(error).split())[:300]}")
                continue
            self.name = name
            return as_columns(feed.values() for feed in feeds), results
        raise ValueError(
            f"no runtime can run it, so it cannot be checked ({'; '.join(failures)}). "
            "Export it again"
        )

    def _feed(self, point: Array) -> dict[str, Array]:
        pieces = unflattened(point, [port for port, _ in self._inputs])
        with np.errstate(over="ignore"):
            return {
                port.name: piece.astype(helper.tensor_dtype_to_np_dtype(kind))
                for piece, (port, kind) in zip(pieces, self._inputs, strict=True)
            }

    def _session(self) -> Run:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = _FATAL_ONLY
        options.enable_cpu_mem_arena = False
        # For a few points, rewriting the graph would cost more than it saves.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        providers = ["CPUExecutionProvider"]
        session = onnxruntime.InferenceSession(
            self._model, options, providers, enable_fallback=False
        )
        return session.run

    def _reference(self) -> Run:
        from onnx.reference import ReferenceEvaluator

        return ReferenceEvaluator(onnx.ModelProto.FromString(self._model)).run

    def _cut(self, model: onnx.ModelProto) -> onnx.ModelProto:
        """Only what the outputs need, without the names and annotations that runtimes trip on."""
        source = model.graph
        known = {info.name for info in source.input} | {each.name for each in source.initializer}
        known |= {each.values.name for each in source.sparse_initializer}
        cut = onnx.ModelProto(opset_import=model.opset_import, functions=model.functions)
        # From IR 4 weights need not be inputs, and IR 10 has all that float networks use.
        cut.ir_version = min(max(model.ir_version, 4), 10)
        graph = cut.graph
        graph.name = "cut"
        graph.node.extend(needed_nodes(source.node, self._outputs, known))
        for node in graph.node:
            node.ClearField("name")
        graph.initializer.extend(source.initializer)
        graph.sparse_initializer.extend(source.sparse_initializer)
        for port, kind in self._inputs:
            graph.input.append(helper.make_tensor_value_info(port.name, kind, port.shape))
        given = {info.name: info for info in graph.input}
        for name in dict.fromkeys(self._outputs):
            graph.output.append(given.get(name, onnx.ValueInfoProto(name=name)))
        return cut
