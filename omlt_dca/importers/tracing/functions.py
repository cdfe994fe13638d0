"""Functions of tensors under the names that NumPy, ONNX, Keras and scikit-learn give them."""

import operator
from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import Any

import numpy as np

from omlt_dca.importers.tracing import linear, piecewise, smooth
from omlt_dca.importers.tracing.layout import axes_of, parts
from omlt_dca.importers.tracing.tensor import Tensor
from omlt_dca.network.activations import ACTIVATIONS

SELU_ALPHA, SELU_GAMMA = 1.6732632423543772, 1.0507009873554805


def function_named(name: str) -> Any:
    """A function of tensors, and then of any settings. None if there is no such function."""
    return _FUNCTIONS.get(name.lower().replace("_", "").replace("arc", "a"))


def reduced(name: str, x: Tensor, axis: Any, keepdims: bool = True) -> Tensor:
    """The reduction of that name over `axis`, which is one, several, or None for all."""
    axes = axes_of(axis, x)
    y = _REDUCTIONS[name.lower()](x, axes)
    return y if keepdims else y.reshape([n for k, n in enumerate(x.shape) if k not in axes])


def _elu(x: Tensor, alpha: float = 1.0) -> Tensor:
    """Any `alpha` but 1 leaves a kink at zero, which a ReLU takes."""
    unit = x.activate("elu")
    return unit if alpha == 1 else unit * alpha + piecewise.relu(x) * (1 - alpha)


def _celu(x: Tensor, alpha: float = 1.0) -> Tensor:
    if alpha <= 0:
        raise ValueError(f"its alpha is {alpha}. Use a positive one")
    return _elu(x / alpha) * alpha


def _hard_sigmoid(x: Tensor, alpha: float = 1 / 6, beta: float = 0.5) -> Tensor:
    return piecewise.clip(x * alpha + beta, 0.0, 1.0)


def _glu(x: Tensor, axis: int = -1) -> Tensor:
    values, gates = parts(x, [x.shape[axis] // 2] * 2, axis)
    return values * gates.activate("sigmoid")


def _sparse_plus(x: Tensor) -> Tensor:
    """0 up to -1, then (x + 1)^2 / 4 up to 1, and then x."""
    ramp = piecewise.clip(x, -1.0, 1.0) + 1
    return ramp * ramp / 4 + piecewise.relu(x - 1)


# Each key has all the names of its function. Where the libraries' defaults differ, it has Keras's.
_BY_NAMES: dict[str, Callable[..., Any]] = {
    **{name: methodcaller("activate", name) for name in ACTIVATIONS},
    "linear identity positive": lambda x: x,
    "negative neg": operator.neg,
    "add": operator.add,
    "subtract sub": operator.sub,
    "multiply mul": operator.mul,
    "divide truedivide truediv": operator.truediv,
    "reciprocal": lambda x: 1 / x,
    "power pow": smooth.power,
    "matmul": linear.matmul,
    "radians deg2rad": lambda x: x * (np.pi / 180),
    "affine": lambda x, alpha, beta: x * alpha + beta,
    "relu": piecewise.relu,
    "relu6": lambda x: piecewise.clip(x, 0.0, 6.0),
    "leakyrelu": lambda x, alpha=0.2: piecewise.leaky_relu(x, alpha),
    "absolute abs fabs": piecewise.absolute,
    "maximum": lambda *values: piecewise.maximum(values),
    "minimum": lambda *values: piecewise.minimum(values),
    "clip": piecewise.clip,
    "hardtanh": lambda x: piecewise.clip(x, -1.0, 1.0),
    "hardsigmoid": _hard_sigmoid,
    "hardswish hardsilu": lambda x: x * _hard_sigmoid(x),
    "sparsesigmoid": lambda x: _hard_sigmoid(x, 0.5),
    "softshrink": lambda x, threshold=0.5: x - piecewise.clip(x, -threshold, threshold),
    "sigmoid expit logistic": methodcaller("activate", "sigmoid"),
    "logit": lambda x: x.activate("log") - (-x).activate("log1p"),
    "logsigmoid": lambda x: -(-x).activate("softplus"),
    "elu": _elu,
    "celu": _celu,
    "selu": lambda x, alpha=SELU_ALPHA, gamma=SELU_GAMMA: _elu(x, alpha) * gamma,
    "glu": _glu,
    "sparseplus": _sparse_plus,
    "squareplus": lambda x, b=4: (x + (x * x + b).activate("sqrt")) / 2,
    "scaledtanh": lambda x, alpha, beta: (x * beta).activate("tanh") * alpha,
    "tanhshrink": lambda x: x - x.activate("tanh"),
    "exponential": methodcaller("activate", "exp"),
    "exp2": lambda x: (x * np.log(2)).activate("exp"),
    **{f"log{base}": lambda x, b=base: x.activate("log") / np.log(b) for base in (2, 10)},
    "rsqrt": lambda x: 1 / x.activate("sqrt"),
    "hypot": lambda a, b: (a * a + b * b).activate("sqrt"),
    "erfc": lambda x: 1 - x.activate("erf"),
    "tan": lambda x: x.activate("sin") / x.activate("cos"),
    "acos": lambda x: np.pi / 2 - x.activate("asin"),
    "sinh": lambda x: (x.activate("expm1") - (-x).activate("expm1")) / 2,
    "cosh": lambda x: (x.activate("exp") + (-x).activate("exp")) / 2,
    "acosh": lambda x: 2 * ((x - 1) / 2).activate("sqrt").activate("asinh"),
    "atanh": lambda x: (x.activate("log1p") - (-x).activate("log1p")) / 2,
    "softmax": lambda x, axis=-1: smooth.softmax(x, axes_of(axis, x)),
    "logsoftmax": lambda x, axis=-1: smooth.log_softmax(x, axes_of(axis, x)),
}
_FUNCTIONS = {name: function for names, function in _BY_NAMES.items() for name in names.split()}

# Each leaves its axes with length 1.
_REDUCTIONS: dict[str, Callable[[Tensor, Sequence[int]], Tensor]] = {
    "sum": linear.total,
    "mean": linear.mean,
    "prod": smooth.product,
    "logsumexp": smooth.log_sum_exp,
    "var": smooth.variance,
    "std": lambda x, axes: smooth.variance(x, axes).activate("sqrt"),
    "sumsquare": lambda x, axes: linear.total(x * x, axes),
    "l1": lambda x, axes: linear.total(piecewise.absolute(x), axes),
    "l2": lambda x, axes: linear.total(x * x, axes).activate("sqrt"),
    **dict.fromkeys(["max", "amax"], piecewise.largest),
    **dict.fromkeys(["min", "amin"], lambda x, axes: -piecewise.largest(-x, axes)),
}
