"""Linear functions of a network's flat inputs X and outputs Y."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

Element = tuple[str, int]  # "X" or "Y", and a position


@dataclass(frozen=True, slots=True)
class Linear:
    weights: dict[Element, float]
    constant: float = 0.0

    def at(self, inputs: Any, outputs: Any) -> Any:
        """The value for two sequences of numbers, or the expression for two of variables."""
        sides = {"X": inputs, "Y": outputs}
        return sum(w * sides[side][k] for (side, k), w in self.weights.items()) + self.constant

    @property
    def finite(self) -> bool:
        return all(map(math.isfinite, (self.constant, *self.weights.values())))


def weighted_sum(terms: Iterable[tuple[float, Linear]]) -> Linear:
    weights: dict[Element, float] = {}
    constant = 0.0
    for factor, form in terms:
        constant += factor * form.constant
        for element, weight in form.weights.items():
            weights[element] = weights.get(element, 0.0) + factor * weight
    return Linear({element: weight for element, weight in weights.items() if weight}, constant)
