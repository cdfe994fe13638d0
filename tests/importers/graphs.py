"""Write small ONNX graphs, and run them in onnxruntime."""

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper


class Graph:
    """``g.Relu(x)`` adds a node and returns its output's name. Arrays become initializers."""

    def __init__(self, opset=20, dtype="float32"):
        self.opset, self.dtype = opset, np.dtype(dtype)
        self.inputs, self.nodes, self.constants = [], [], []

    def input(self, shape, name=None):
        kind = helper.np_dtype_to_tensor_dtype(self.dtype)
        self.inputs.append(
            helper.make_tensor_value_info(name or f"x{len(self.inputs)}", kind, shape)
        )
        return self.inputs[-1].name

    def constant(self, value):
        array = np.asarray(value)
        array = array.astype(self.dtype) if array.dtype.kind == "f" else array
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def node(self, operator, *inputs, n_outputs=1, **attributes):
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        outputs = [f"t{len(self.nodes)}" + "'" * k for k in range(n_outputs)]
        self.nodes.append(helper.make_node(operator, names, outputs, **attributes))
        return outputs if n_outputs > 1 else outputs[0]

    def __getattr__(self, operator):
        return lambda *inputs, **attributes: self.node(operator, *inputs, **attributes)

    def model(self, *outputs, **extras):
        infos = [onnx.ValueInfoProto(name=name) for name in outputs]
        graph = helper.make_graph(self.nodes, "test", self.inputs, infos, self.constants)
        opsets = [("", self.opset), ("ai.onnx.ml", 1), ("local", 1)]
        imports = [helper.make_opsetid(*entry) for entry in opsets]
        return helper.make_model(graph, opset_imports=imports, ir_version=10, **extras)


def mlp(sizes, seed=0, activation="Relu", batch=1, **options):
    random, g = np.random.default_rng(seed), Graph(**options)
    x = g.input([batch, sizes[0]])
    for k in range(1, len(sizes)):
        weights = random.normal(size=(sizes[k], sizes[k - 1])) / np.sqrt(sizes[k - 1])
        x = g.Gemm(x, weights, random.normal(size=sizes[k]) / 3, transB=1, alpha=1.0, beta=1.0)
        x = g.node(activation, x) if k < len(sizes) - 1 else x
    return g.model(x)


def retyped(model, dtype):
    """A model of `Graph`'s in another float type."""
    copy, kind = onnx.ModelProto(), helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    copy.CopyFrom(model)
    for info in copy.graph.input:
        info.type.tensor_type.elem_type = kind
    for tensor in copy.graph.initializer:
        if numpy_helper.to_array(tensor).dtype.kind == "f":
            array = numpy_helper.to_array(tensor).astype(dtype)
            tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))
    for node in copy.graph.node:
        if node.op_type == "Cast":
            node.attribute[0].i = kind
    return copy


def session(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    source = model.SerializeToString() if isinstance(model, onnx.ModelProto) else str(model)
    return onnxruntime.InferenceSession(source, options, enable_fallback=False)


def run(model, points):
    """onnxruntime's flat outputs at each column of `points`, as columns."""
    runtime, columns = session(model), []
    for point in points.T:
        feed, start = {}, 0
        for port in runtime.get_inputs():
            shape = [n if isinstance(n, int) else 1 for n in port.shape]
            dtype = {"float": "float32"}.get(port.type[7:-1], port.type[7:-1])
            feed[port.name] = (
                point[start : start + int(np.prod(shape))].reshape(shape).astype(dtype)
            )
            start += feed[port.name].size
        columns.append(np.concatenate([np.ravel(each) for each in runtime.run(None, feed)]))
    return np.array(columns, dtype=float).T


def assert_matches(model, loaded, lower=-1.0, upper=1.0, tolerance=1e-4):
    shape = (8, loaded.network.n_inputs)
    points = np.random.default_rng(1).uniform(lower, upper, shape).astype("float32").T
    found = loaded.network.forward(points)
    np.testing.assert_allclose(found, run(model, points), rtol=tolerance, atol=tolerance)
