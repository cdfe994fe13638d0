"""The element-wise functions that a layer can apply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Activation:
    """A function written once for arrays and for Pyomo expressions.

    `formula(a, math)` takes exp, log, sqrt, sin and cos from `math`: NumPy or ``pyomo.environ``.
    ReLU has none, because it becomes a complementarity pair.
    """

    evaluate: Callable[[Any], Any]
    formula: Callable[[Any, Any], Any] | None = None


# Pyomo has no erf, so its formula is a / sqrt(a^2 + exp(-a^2) P(6 / (6 + a^2))), in which nothing
# overflows. These are the coefficients of P, highest first, from a minimax fit.
_ERF_POLYNOMIAL = (
    19.134800481744,
    -143.56970552733,
    463.03292373541,
    -831.21190085655,
    894.27508682808,
    -570.48752862493,
    187.76560781676,
    -4.9262074078434,
    -22.338337632784,
    9.1106593174946,
)
ERF_FORMULA_ERROR = 2e-9  # over the whole line; below float32's rounding and Ipopt's tolerances


# The next three use abs so that exp never sees a positive number. Its kinks cancel, so the first
# derivative at 0 is right whichever slope a solver gives abs there.
def _sigmoid(a: Any, math: Any) -> Any:
    return math.exp((a - abs(a)) / 2) / (1 + math.exp(-abs(a)))


def _softplus(a: Any, math: Any) -> Any:
    return (a + abs(a)) / 2 + math.log(1 + math.exp(-abs(a)))


def _elu(a: Any, math: Any) -> Any:
    return (a + abs(a)) / 2 + math.exp((a - abs(a)) / 2) - 1


def _tanh(a: Any, math: Any) -> Any:
    """Ipopt aborts where the derivative of its own tanh overflows, which saturation reaches."""
    return 2 * _sigmoid(2 * a, math) - 1


def _erf(a: Any, math: Any) -> Any:
    polynomial: Any = _ERF_POLYNOMIAL[0]
    for coefficient in _ERF_POLYNOMIAL[1:]:
        polynomial = polynomial * 6 / (6 + a**2) + coefficient
    return a / math.sqrt(a**2 + math.exp(-(a**2)) * polynomial)


def _exact_erf(a: Any) -> Any:
    from scipy.special import erf  # slow to import, and ReLU networks never need it

    return erf(a)


def _gelu_tanh(a: Any, math: Any) -> Any:
    return a * _sigmoid((8 / np.pi) ** 0.5 * (a + 0.044715 * a**3), math)


def _plain(formula: Callable[[Any, Any], Any]) -> Activation:
    return Activation(lambda a: formula(a, np), formula)


ACTIVATIONS: dict[str, Activation] = {
    "linear": Activation(lambda a: a, lambda a, math: a),
    "relu": Activation(lambda a: np.maximum(a, 0)),
    "sigmoid": _plain(_sigmoid),
    "softplus": Activation(lambda a: np.logaddexp(a, 0), _softplus),
    "erf": Activation(_exact_erf, _erf),
    "gelu": Activation(
        lambda a: a * (1 + _exact_erf(a * 0.5**0.5)) / 2,
        lambda a, math: a * (1 + _erf(a * 0.5**0.5, math)) / 2,
    ),
    "gelu_tanh": _plain(_gelu_tanh),
    "silu": _plain(lambda a, math: a * _sigmoid(a, math)),
    "mish": _plain(lambda a, math: a * _tanh(_softplus(a, math), math)),
    "elu": _plain(_elu),
    "softsign": _plain(lambda a, math: a / (1 + abs(a))),
    "tanh": Activation(np.tanh, _tanh),
    "exp": _plain(lambda a, math: math.exp(a)),
    "log": _plain(lambda a, math: math.log(a)),
    "expm1": Activation(np.expm1, lambda a, math: math.exp(a) - 1),
    "log1p": Activation(np.log1p, lambda a, math: math.log(1 + a)),
    "sqrt": _plain(lambda a, math: math.sqrt(a)),
    "sin": _plain(lambda a, math: math.sin(a)),
    "cos": _plain(lambda a, math: math.cos(a)),
    "square": _plain(lambda a, math: a**2),
    "reciprocal": _plain(lambda a, math: 1 / a),
}
