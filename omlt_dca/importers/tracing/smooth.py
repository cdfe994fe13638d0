"""Smooth functions of tensors, composed of element-wise activations."""

from collections.abc import Sequence

import numpy as np

from omlt_dca.importers.tracing import linear, piecewise
from omlt_dca.importers.tracing.layout import groups, placed
from omlt_dca.importers.tracing.tensor import Tensor, Value, finite

SELU_ALPHA, SELU_GAMMA = 1.6732632423543772, 1.0507009873554805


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
    """By pairs, as ``a + softplus(b - a)``, which cannot overflow."""
    return piecewise.tournament(x, groups(x, axes), "softplus")


def log_softmax(x: Tensor, axes: Sequence[int]) -> Tensor:
    return x - log_sum_exp(x, axes)


def softmax(x: Tensor, axes: Sequence[int]) -> Tensor:
    return log_softmax(x, axes).activate("exp")


def unit_mean_square(x: Tensor, axes: Sequence[int], epsilon: float) -> Tensor:
    return x / (linear.mean(x * x, axes) + epsilon).activate("sqrt")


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
        return (x.activate("log") * exponent).activate("exp")
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half
