"""The element-wise functions that a layer can apply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Activation:
    """A function written once for arrays and for Pyomo expressions.

    `formula(a, math)` takes exp, log, tanh and sqrt from `math`: NumPy or ``pyomo.environ``.
    ReLU has none, because it becomes a complementarity pair.
    """

    evaluate: Callable[[Any], Any]
    formula: Callable[[Any, Any], Any] | None = None


ACTIVATIONS: dict[str, Activation] = {
    "linear": Activation(lambda a: a, lambda a, math: a),
    "relu": Activation(lambda a: np.maximum(a, 0)),
}
