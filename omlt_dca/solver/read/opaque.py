"""A node that only Pyomo can evaluate, such as an external function, as an activation."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from pyomo.core.expr import ExternalFunctionExpression, UnaryFunctionExpression
from pyomo.core.expr.numvalue import NumericConstant

from omlt_dca.compat.expressions import apply_operation, external_function
from omlt_dca.network.activation import Activation

# Central differences are most accurate near this relative step. Second ones need a longer step.
STEP = 6e-6


class OpaqueFunction(Activation):
    """The node's operation on its arguments other than `fixed`, which has values by position.

    It is called point by point. Derivatives are the external function's own where it has them, and
    finite differences otherwise. A point where it raises an error gives NaN.
    """

    def __init__(self, node: Any, fixed: dict[int, Any]) -> None:
        self.node, self.fixed = node, fixed
        self.moving = [k for k in range(node.nargs()) if k not in fixed]
        external = isinstance(node, ExternalFunctionExpression)
        self.external: Any = external_function(node) if external else None
        named = isinstance(node, UnaryFunctionExpression)
        kind = id(self.external), node.getname() if named else getattr(node, "strict", None)
        self.key = type(node), kind, node.nargs(), tuple(fixed.items())

    def evaluate(self, a: Any, *operands: Any) -> Any:
        return self._each(lambda values: [apply_operation(self.node, values)], 1, a, *operands)[0]

    def slopes(self, h: Any, a: Any, *operands: Any) -> tuple[Any, ...]:
        def given(values: list[Any]) -> list[float]:
            gradient = self.external.evaluate_fgh(values, fgh=1)[1]
            return [gradient[k] for k in self.moving]

        count = len(self.moving)
        if self.external and not np.isnan(own := self._each(given, count, a, *operands)).all():
            return tuple(own)
        return tuple(_differences(self.evaluate, STEP, a, *operands))

    def curvatures(self, h: Any, a: Any, *operands: Any) -> dict[tuple[int, int], Any]:
        bends = _differences(lambda *x: np.array(self.slopes(h, *x)), STEP**0.75, a, *operands)
        pairs = combinations_with_replacement(range(len(self.moving)), 2)
        return {(i, j): np.nan_to_num(bends[i][j] + bends[j][i]) / 2 for i, j in pairs}

    def expression(self, math: Any, a: Any, *operands: Any) -> Any:
        return self.node.create_node_with_local_data(tuple(self._all((a, *operands))))

    def _all(self, moving: Any) -> list[Any]:
        values = self.fixed | dict(zip(self.moving, moving, strict=True))
        # A Python function's last argument is its number in a registry, which pickling changes.
        if isinstance(last := self.node.args[-1], NumericConstant):
            values[len(values) - 1] = last.value
        return [values[k] for k in range(len(values))]

    def _each(self, function: Callable[[list[Any]], Any], count: int, *arguments: Any) -> Any:
        """`count` results at each element of the arguments, along a new first axis."""
        results = np.full((np.size(arguments[0]), count), np.nan, arguments[0].dtype)
        points = zip(*(argument.ravel().tolist() for argument in arguments), strict=True)
        for place, point in enumerate(points):
            try:
                results[place] = function(self._all(point))
            except (ArithmeticError, ValueError, TypeError, RuntimeError):
                continue
        return results.T.reshape(count, *arguments[0].shape)


def _differences(function: Callable[..., Any], share: float, *arguments: Any) -> list[Any]:
    """Central differences by each argument, in double precision. One-sided at a domain's edge."""
    point, slopes = [argument.astype(float) for argument in arguments], []
    for k, value in enumerate(point):
        step = share * np.maximum(abs(value), 1e-2)
        below, above = (function(*point[:k], value + s, *point[k + 1 :]) for s in (-step, step))
        slope = (above - below) / (2 * step)
        if np.isnan(slope).any():
            centre = function(*point)
            sided = np.where(np.isnan(below), above - centre, centre - below) / step
            slope = np.where(np.isnan(slope), sided, slope)
        slopes.append(slope.astype(arguments[0].dtype))
    return slopes
