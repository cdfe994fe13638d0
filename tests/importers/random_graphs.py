"""Seeded random graphs of the affine and piecewise-linear operators, in any opset."""

import math

import numpy as np
import onnx

from tests.importers.graphs import Graph, session

MAX_SIZE = 400
OPSETS = (7, 9, 10, 11, 13, 15, 17, 18, 19, 21, 22, 23)


class RandomGraph:
    """Each `step_` method adds a node on a tensor `x` of shape `shape`, or declines with None."""

    def __init__(self, seed, scikit_learn=True):
        self.scikit_learn = scikit_learn  # its operators give float32, whatever they take
        self.random = np.random.default_rng(seed)
        self.g = Graph(self.pick(OPSETS))
        self.shapes = {}
        for _ in range(self.pick([1, 1, 2])):
            shape = [self.pick([1, 1, 2]), *self.between(2, 5, self.pick([1, 2, 3, 3, 4]))]
            self.shapes[self.g.input(shape)] = shape

    def model(self, n_steps=7):
        steps = [getattr(self, name) for name in dir(self) if name.startswith("step_")]
        n_tensors = len(self.shapes) + n_steps
        while len(self.shapes) < n_tensors:
            x = self.pick(list(self.shapes)[-2:])
            if y := self.pick(steps)(x, self.shapes[x]):
                self._keep(y)
        outputs = list(self.shapes)[-1], self.pick(list(self.shapes)[-n_steps:-1])
        return self.g.model(*outputs)

    def _keep(self, y):
        """onnxruntime says what shape the new tensor has."""
        feed = {info.name: np.zeros(self.shapes[info.name], "float32") for info in self.g.inputs}
        (value,) = session(self.g.model(y)).run(None, feed)
        if 0 < value.size <= MAX_SIZE and 0 < value.ndim <= 5:
            self.shapes[y] = list(value.shape)

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def between(self, low, high, count):
        return self.random.integers(low, high + 1, count).tolist()

    def weights(self, *shape):
        return self.random.normal(size=shape) / 2

    def axis(self, shape):
        return int(self.random.integers(-len(shape) * (self.g.opset >= 11), len(shape)))

    def listed(self, operator, x, since, attributes=None, **lists):
        """Lists that are attributes before opset `since`, and inputs from then on."""
        if self.g.opset < since:
            return self.g.node(operator, x, **lists, **(attributes or {}))
        return self.g.node(operator, x, *lists.values(), **(attributes or {}))

    def partner(self, x, shape):
        return self.pick([name for name, other in self.shapes.items() if other == shape])

    def broadcastable(self, shape):
        return [self.pick([1, n]) for n in shape][self.pick(range(len(shape) + 1)) :]

    def window(self, shape):
        rank = len(shape) - 2
        kernel = [self.between(1, min(n, 3), 1)[0] for n in shape[2:]]
        options = {"kernel_shape": kernel, "strides": self.between(1, 2, rank)}
        mode = self.pick(["NOTSET", "NOTSET", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"])
        if mode != "NOTSET":
            strides = np.minimum(options["strides"], kernel).tolist()
            return options | {"auto_pad": mode, "strides": strides}
        return options | {"pads": [self.between(0, k - 1, 1)[0] for k in kernel * 2]}

    def dilated(self, options, shape):
        if "pads" not in options:
            return options
        pairs = zip(options["kernel_shape"], shape[2:], strict=True)
        return options | {"dilations": [self.pick([1, 2]) if 2 * k <= n else 1 for k, n in pairs]}

    def step_kink(self, x, shape):
        name = self.pick(["Relu", "Relu", "LeakyRelu", "Abs", "HardSigmoid", "PRelu", "Clip"])
        if name == "PRelu":
            return self.g.PRelu(x, self.weights(*self.broadcastable(shape)))
        if name == "Clip":
            return self.listed("Clip", x, 11, min=self.pick([-0.3, 0.0, -6e4]), max=0.4)
        options = {"alpha": self.pick([0.1, -0.7, 1.5])} if name[0] in "LH" else {}
        return self.g.node(name, x, **options)

    def step_unary(self, x, shape):
        name = self.pick(["Relu", "Neg", "Identity", "Dropout", "Cast"])
        return self.g.node(name, x, **({"to": onnx.TensorProto.FLOAT} if name == "Cast" else {}))

    def step_with_constant(self, x, shape):
        name, constant = self.pick(["Add", "Sub", "Mul", "Div"]), self.broadcastable([2, *shape])
        if name == "Div":
            return self.g.Div(x, 1 + np.abs(self.weights(*constant)))
        return self.g.node(name, *self.pick([list, reversed])([x, self.weights(*constant)]))

    def step_merge(self, x, shape):
        name = self.pick(["Add", "Sub", "Sum", "Mean", "Max", "Min"])
        more = [] if name in ("Add", "Sub") else [self.weights(*shape), self.partner(x, shape)]
        return self.g.node(name, x, self.partner(x, shape), *more[: self.pick([0, 1, 2])])

    def step_gemm(self, x, shape):
        if len(shape) != 2:
            return None
        turn_a, turn_b = self.between(0, 1, 2)
        options = {"transA": turn_a, "transB": turn_b, "alpha": 0.7, "beta": -1.3}
        if self.pick([True, False]):
            b = self.weights(*[shape[1 - turn_a], 3][:: 1 - 2 * turn_b])
            bias = [self.weights(3)] if self.g.opset < 11 or self.pick([True, False]) else []
            return self.g.Gemm(x, b, *bias, **options)
        a = self.weights(*[3, shape[turn_b]][:: 1 - 2 * turn_a])
        return self.g.Gemm(a, x, self.weights(3, 1), **options)

    def step_matmul(self, x, shape):
        batch = self.broadcastable(shape[:-2])
        if self.pick([True, False]):
            return self.g.MatMul(x, self.weights(*self.pick([[*batch, shape[-1], 3], shape[-1:]])))
        return self.g.MatMul(self.weights(*batch, 2, shape[-2:][0]), x)

    def step_reduce(self, x, shape):
        name = self.pick(["ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin"])
        since, options = 13 if name == "ReduceSum" else 18, {"keepdims": self.pick([0, 1])}
        return self.listed(name, x, since, options, axes=[self.axis(shape)])

    def step_convolution(self, x, shape):
        if len(shape) < 3:
            return None
        options = self.dilated(self.window(shape), shape)
        group, window = self.pick([1, shape[1]]), options["kernel_shape"]
        bias = [self.weights(2 * group)][: self.pick([0, 1])]
        if self.pick([True, False]):
            kernel = self.weights(2 * group, shape[1] // group, *window)
            return self.g.Conv(x, kernel, *bias, group=group, **options)
        if "pads" in options:
            options["output_padding"] = [self.pick(range(s)) for s in options["strides"]]
        kernel = self.weights(shape[1], 2, *window)
        return self.g.ConvTranspose(x, kernel, *bias, group=group, **options)

    def step_pool(self, x, shape):
        if len(shape) < 3:
            return None
        name = self.pick(["MaxPool", "AveragePool"] * 3 + ["GlobalMaxPool", "GlobalAveragePool"])
        if name.startswith("Global"):
            return self.g.node(name, x)
        options = self.window(shape)
        if self.g.opset >= (10 if name == "MaxPool" else 19):
            options = self.dilated(options, shape)
        if self.g.opset >= 22 and "pads" in options:  # earlier, shape inference miscounts
            options["ceil_mode"] = self.pick([0, 1])
        if name == "AveragePool":
            options["count_include_pad"] = self.pick([0, 1])
        return self.g.node(name, x, **options)

    def step_batch_normalization(self, x, shape):
        if len(shape) < 2:
            return None
        scale, bias, mean, deviation = self.weights(4, shape[1])
        return self.g.BatchNormalization(x, scale, bias, mean, deviation**2 + 0.1, epsilon=0.01)

    def step_pad(self, x, shape):
        mode = self.pick(["constant", "edge", "reflect", "wrap"][: 3 + (self.g.opset >= 19)])
        pads = [self.between(-(n > 2 and mode == "constant"), n > 1, 1)[0] for n in shape * 2]
        value = {"value": 0.5} if mode == "constant" else {}
        return self.listed("Pad", x, 11, {"mode": mode}, pads=pads, **value)

    def step_reshape(self, x, shape):
        name = self.pick(["Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose"])
        if name == "Reshape":
            lead = self.g.Gather(self.g.Shape(x), [len(shape) - 1])
            return self.g.Reshape(x, self.g.Concat(lead, [-1], axis=0))
        if name == "Flatten":
            return self.g.Flatten(x, axis=self.axis(shape))
        if name == "Transpose":
            return self.g.Transpose(x, perm=self.random.permutation(len(shape)).tolist())
        if name == "Squeeze":
            return self.listed(name, x, 13, axes=[shape.index(1)]) if 1 in shape else None
        return self.listed(name, x, 13, axes=[self.axis(shape)])

    def step_concat(self, x, shape):
        return self.g.Concat(x, self.weights(*shape), self.partner(x, shape), axis=self.axis(shape))

    def step_select(self, x, shape):
        name, axis = self.pick(["Split", "Slice", "Gather"]), self.axis(shape)
        n = shape[axis]
        if name == "Gather":
            return self.g.Gather(
                x, self.random.integers(0, n, self.pick([(), 3, (2, 2)])), axis=axis
            )
        if name == "Split":
            options = {"axis": axis, "n_outputs": 2}
            return self.pick(self.listed(name, x, 13, options, split=[1, n - 1])) if n > 1 else None
        start, end = self.between(-n - 2, n + 2, 2)
        steps = {"steps": [self.pick([-2, -1, 1, 2])]} if self.g.opset >= 10 else {}
        return self.listed(name, x, 10, starts=[start], ends=[end], axes=[axis], **steps)

    def step_repeat(self, x, shape):
        if self.g.opset >= 8 and self.pick([True, False]):
            return self.g.Expand(x, [2, *[3 if n == 1 else 1 for n in shape]])
        return self.g.Tile(x, self.between(1, 2, len(shape)))

    def step_scikit_learn(self, x, shape):
        if len(shape) != 2 or not self.scikit_learn:
            return None
        first, second = self.weights(2, shape[1]).tolist()
        if self.pick([True, False]):
            return self.g.Scaler(x, offset=first, scale=second, domain="ai.onnx.ml")
        options = {"coefficients": first + second, "intercepts": [math.pi, -1.0], "targets": 2}
        return self.g.LinearRegressor(x, domain="ai.onnx.ml", **options)
