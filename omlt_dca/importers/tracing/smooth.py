"""Smooth functions of tensors, composed of element-wise activations."""

from collections.abc import Callable, Sequence

import numpy as np

from omlt_dca.importers.tracing import linear, piecewise
from omlt_dca.importers.tracing.layout import groups, padded, parts, placed
from omlt_dca.importers.tracing.masks import is_masked
from omlt_dca.importers.tracing.tensor import Tensor, Value, finite
from omlt_dca.network import activations

SELU_ALPHA, SELU_GAMMA = 1.6732632423543772, 1.0507009873554805

# The curves that are no activation of their own.
COMPOSED: dict[str, Callable[[Tensor], Tensor]] = {
    "tan": lambda x: x.activate("sin") / x.activate("cos"),
    "acos": lambda x: np.pi / 2 - x.activate("asin"),
    "sinh": lambda x: (x.activate("expm1") - (-x).activate("expm1")) / 2,
    "cosh": lambda x: (x.activate("exp") + (-x).activate("exp")) / 2,
    "acosh": lambda x: (x * x - 1).activate("sqrt").activate("asinh"),
    "atanh": lambda x: (x.activate("log1p") - (-x).activate("log1p")) / 2,
}


def curve(name: str, x: Tensor) -> Tensor:
    """A function by its usual name in lower case."""
    return COMPOSED[name](x) if name in COMPOSED else x.activate(name)


def elu(x: Tensor, alpha: float = 1.0) -> Tensor:
    """Any `alpha` but 1 leaves a kink at zero, which a ReLU takes."""
    unit = x.activate("elu")
    return unit if alpha == 1 else unit * alpha + piecewise.relu(x) * (1 - alpha)


def selu(x: Tensor, alpha: float = SELU_ALPHA, gamma: float = SELU_GAMMA) -> Tensor:
    return elu(x, alpha) * gamma


def celu(x: Tensor, alpha: float = 1.0) -> Tensor:
    if alpha <= 0:
        raise ValueError(f"its alpha is {alpha}. Use a positive one")
    return elu(x / alpha) * alpha


def hard_swish(x: Tensor) -> Tensor:
    return x * piecewise.clip(x / 6 + 0.5, 0.0, 1.0)


def log_sum_exp(x: Tensor, axes: Sequence[int]) -> Tensor:
    """By pairs, as ``a + softplus(b - a)``, which cannot overflow.

    Masked elements would round away the digits of the others, so they are left out.
    """
    members = groups(x, axes)
    hidden = is_masked(x)[members]
    hidden &= ~hidden.all(axis=-1, keepdims=True)
    return piecewise.reduce_by_pairs(x, np.where(hidden, -1, members), "softplus")


def log_softmax(x: Tensor, axes: Sequence[int]) -> Tensor:
    return x - log_sum_exp(x, axes)


def softmax(x: Tensor, axes: Sequence[int]) -> Tensor:
    """Masked scores get no neurons, and a weight of 0."""
    hidden = is_masked(x).reshape(x.shape)
    if not hidden.any():
        return log_softmax(x, axes).activate("exp")
    empty = hidden.all(axis=tuple(axes), keepdims=True)
    totals = log_sum_exp(x * ~empty, axes).broadcast_to(x.shape)
    kept = x.positions()[~hidden]
    return placed((x.take(kept) - totals.take(kept)).activate("exp"), ~hidden)


def product(x: Tensor, axes: Sequence[int]) -> Tensor:
    """Over `axes`, which stay with length 1. By pairs, so that it takes few layers."""
    factors = x.take(groups(x, axes))
    while factors.shape[-1] != 1:
        missing = factors.shape[-1] % 2 if factors.shape[-1] else 2
        factors = padded(factors, [(0, 0)] * x.ndim + [(0, missing)], "constant", 1.0)
        left, right = parts(factors, [factors.shape[-1] // 2] * 2, -1)
        factors = left * right
    return factors.reshape(factors.shape[:-1])


def normalized(x: Tensor, axes: Sequence[int], order: int, epsilon: float) -> Tensor:
    """x / max(norm, epsilon), in the 1-norm or the 2-norm."""
    if order not in (1, 2):
        raise ValueError(f"the {order}-norm is not supported. Use the 1-norm or the 2-norm")
    total = linear.total(x * x if order == 2 else piecewise.absolute(x), axes)
    total = piecewise.maximum([total, np.array(epsilon**order)]) if epsilon else total
    return x / (total.activate("sqrt") if order == 2 else total)


def unit_mean_square(x: Tensor, axes: Sequence[int], epsilon: float) -> Tensor:
    return x / (linear.mean(x * x, axes) + epsilon).activate("sqrt")


def variance(x: Tensor, axes: Sequence[int]) -> Tensor:
    centred = x - linear.mean(x, axes)
    return linear.mean(centred * centred, axes)


def standardized(x: Tensor, axes: Sequence[int], epsilon: float) -> Tensor:
    return unit_mean_square(x - linear.mean(x, axes), axes, epsilon)


def power(base: Value, exponent: Value) -> Tensor:
    if isinstance(exponent, Tensor):
        logarithm = base.activate("log") if isinstance(base, Tensor) else np.log(finite(base))
        return (exponent * logarithm).activate("exp")
    exponent = finite(exponent)
    base = base.broadcast_to(np.broadcast_shapes(base.shape, exponent.shape))
    exponent = np.broadcast_to(exponent, base.shape)
    result = base.builder.lift(np.zeros(base.shape))
    for each in np.unique(exponent):
        chosen = exponent == each
        result = result + placed(_power(base.take(base.positions()[chosen]), each), chosen)
    return result


def _power(x: Tensor, exponent: float) -> Tensor:
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent in (0, 1):
        return x * exponent + (1 - exponent)
    if exponent == 0.5:
        return x.activate("sqrt")
    if exponent % 1:
        return x.activate(activations.power(float(exponent)))
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half
