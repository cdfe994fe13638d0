"""The element-wise functions that a layer can apply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Activation:
    """A function written once for arrays and for Pyomo expressions.

    `formula(a, math)` takes exp, log, tanh, sqrt, sin and cos from `math`: NumPy or ``pyomo.environ``.
    ReLU has none, because it becomes a complementarity pair.
    """

    evaluate: Callable[[Any], Any]
    formula: Callable[[Any, Any], Any] | None = None


# Pyomo has no erf, so its formula is tanh(a * P(a^2)). These are the coefficients of P, highest
# first, from a minimax fit. The leading one is positive, so the tails saturate.
_ERF_POLYNOMIAL = (
    1.538990790618e-10,
    -7.419933944479e-09,
    1.384348150061e-07,
    -1.13389294143e-06,
    5.653826894468e-07,
    7.144372949802e-05,
    -0.0005985632681819,
    -0.0002041344654111,
    0.102771344157,
    1.12837925061,
)
ERF_FORMULA_ERROR = 1e-8  # over the whole line; below float32's rounding and Ipopt's tolerances


def _erf(a: Any, math: Any) -> Any:
    polynomial: Any = _ERF_POLYNOMIAL[0]
    for coefficient in _ERF_POLYNOMIAL[1:]:
        polynomial = polynomial * a**2 + coefficient
    return math.tanh(a * polynomial)


def _gelu_tanh(a: Any, math: Any) -> Any:
    return a * (1 + math.tanh((2 / np.pi) ** 0.5 * (a + 0.044715 * a**3))) / 2


def _sigmoid(a: Any, math: Any) -> Any:
    return (1 + math.tanh(a / 2)) / 2


# These two use abs so that exp never sees a positive number. Its kinks cancel, so the first
# derivative at 0 is right whichever slope a solver gives abs there.
def _softplus(a: Any, math: Any) -> Any:
    return (a + abs(a)) / 2 + math.log(1 + math.exp(-abs(a)))


def _elu(a: Any, math: Any) -> Any:
    return (a + abs(a)) / 2 + math.exp((a - abs(a)) / 2) - 1


def _plain(formula: Callable[[Any, Any], Any]) -> Activation:
    return Activation(lambda a: formula(a, np), formula)


ACTIVATIONS: dict[str, Activation] = {
    "linear": Activation(lambda a: a, lambda a, math: a),
    "relu": Activation(lambda a: np.maximum(a, 0)),
    "sigmoid": Activation(special.expit, _sigmoid),
    "softplus": Activation(lambda a: np.logaddexp(a, 0), _softplus),
    "erf": Activation(special.erf, _erf),
    "gelu": Activation(
        lambda a: a * special.ndtr(a), lambda a, math: a * (1 + _erf(a * 0.5**0.5, math)) / 2
    ),
    "gelu_tanh": _plain(_gelu_tanh),
    "silu": Activation(lambda a: a * special.expit(a), lambda a, math: a * _sigmoid(a, math)),
    "mish": _plain(lambda a, math: a * math.tanh(_softplus(a, math))),
    "elu": _plain(_elu),
    "softsign": _plain(lambda a, math: a / (1 + abs(a))),
    "tanh": _plain(lambda a, math: math.tanh(a)),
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
