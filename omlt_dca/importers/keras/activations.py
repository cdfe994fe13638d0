"""Keras's activation functions, by name, with their default settings."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

from omlt_dca.importers.tracing import piecewise, recurrent, smooth
from omlt_dca.importers.tracing.layout import parts
from omlt_dca.importers.tracing.tensor import Tensor

_SAME_NAME = ("softplus", "softsign", "silu", "mish", "gelu", "elu")


def general_relu(settings: Any, x: Tensor) -> Tensor:
    """`settings` is Keras's ReLU, as a layer or as an operation."""
    if settings.threshold:
        raise ValueError("a threshold makes it jump, and steps are not supported. Leave it at 0")
    y = piecewise.leaky_relu(x, settings.negative_slope)
    return y if settings.max_value is None else y - piecewise.relu(x - settings.max_value)


def glu(x: Tensor, axis: int = -1) -> Tensor:
    values, gates = parts(x, [x.shape[axis] // 2] * 2, axis)
    return values * gates.activate("sigmoid")


def soft_shrink(x: Tensor, threshold: float = 0.5) -> Tensor:
    return x - piecewise.clip(x, -threshold, threshold)


def squareplus(x: Tensor, b: float = 4) -> Tensor:
    return (x + (x * x + b).activate("sqrt")) / 2


def _sparse_plus(x: Tensor) -> Tensor:
    """0 up to -1, then (x + 1)^2 / 4 up to 1, and then x."""
    ramp = piecewise.clip(x, -1.0, 1.0) + 1
    return ramp * ramp / 4 + piecewise.relu(x - 1)


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": lambda x: x,
    "relu": piecewise.relu,
    "relu6": lambda x: piecewise.clip(x, 0.0, 6.0),
    "leaky_relu": lambda x: piecewise.leaky_relu(x, 0.2),
    "hard_tanh": lambda x: piecewise.clip(x, -1.0, 1.0),
    "hard_sigmoid": lambda x: piecewise.clip(x / 6 + 0.5, 0.0, 1.0),
    **{name: methodcaller("activate", name) for name in _SAME_NAME},
    "sigmoid": recurrent.sigmoid,
    "tanh": recurrent.tanh,
    "glu": glu,
    "soft_shrink": soft_shrink,
    "squareplus": squareplus,
    "sparse_plus": _sparse_plus,
    "sparse_sigmoid": lambda x: piecewise.clip(x / 2 + 0.5, 0.0, 1.0),
    "tanh_shrink": lambda x: x - x.activate("tanh"),
    "exponential": lambda x: x.activate("exp"),
    "log_sigmoid": lambda x: -(-x).activate("softplus"),
    "hard_silu": smooth.hard_swish,
    "selu": smooth.selu,
    "celu": smooth.celu,
    "softmax": lambda x: smooth.softmax(x, [-1]),
    "log_softmax": lambda x: smooth.log_softmax(x, [-1]),
}
