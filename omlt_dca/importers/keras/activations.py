"""Keras's activation functions, by name, with their default settings."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

from omlt_dca.importers.tracing import piecewise, smooth
from omlt_dca.importers.tracing.tensor import Tensor

_SAME_NAME = ("sigmoid", "tanh", "softplus", "softsign", "silu", "mish", "gelu", "elu")

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": lambda x: x,
    "relu": piecewise.relu,
    "relu6": lambda x: piecewise.clip(x, 0.0, 6.0),
    "leaky_relu": lambda x: piecewise.leaky_relu(x, 0.2),
    "hard_tanh": lambda x: piecewise.clip(x, -1.0, 1.0),
    "hard_sigmoid": lambda x: piecewise.clip(x / 6 + 0.5, 0.0, 1.0),
    **{name: methodcaller("activate", name) for name in _SAME_NAME},
    "exponential": lambda x: x.activate("exp"),
    "log_sigmoid": lambda x: -(-x).activate("softplus"),
    "hard_silu": smooth.hard_swish,
    "selu": smooth.selu,
    "celu": smooth.celu,
    "softmax": lambda x: smooth.softmax(x, [-1]),
    "log_softmax": lambda x: smooth.log_softmax(x, [-1]),
}


def activated(function: Any, x: Tensor) -> Tensor:
    """`function` is what a layer holds as its activation: a function, or another layer."""
    name = getattr(function, "__name__", type(function).__name__)
    if name not in ACTIVATIONS or not function.__module__.startswith("keras."):
        raise ValueError(
            f"the activation '{name}' is not supported. Use one of Keras's own: "
            f"{', '.join(ACTIVATIONS)}"
        )
    return ACTIVATIONS[name](x)
