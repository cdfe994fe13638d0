"""A layer's rows as Pyomo constraints, each written out only when something first reads it.

Written out, a weight costs three Python objects. dca takes the weights from the network's arrays
and never reads these rows, so only other solvers, printing and copying pay for them.
"""

from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from omlt_dca.network.convolution import Convolution
from omlt_dca.network.graph import Network


class AffineRow(ConstraintData):
    __slots__ = ("position", "rewritten")

    def __init__(self, expr: Any = None, component: Any = None) -> None:
        super().__init__(expr, component)
        self.position, self.rewritten = -1, True

    def __getattr__(self, name: str) -> Any:
        if name != "_expr":  # Python comes here while that slot of Pyomo's is empty
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")
        self._expr = self._component().write(self.position)  # type: ignore[misc]
        return self._expr

    def set_value(self, expr: Any) -> None:
        super().set_value(expr)
        self.rewritten = True


class AffineRows(IndexedConstraint):
    """The rows  own - W x == b  of one layer, where own is y - v for a ReLU."""

    _ComponentDataClass = AffineRow

    def fill(
        self, network: Network, depth: int, sources: list[list[Any]], own: list[list[Any]]
    ) -> None:
        """`sources` has each earlier source's variables. `own` has y, or y and v."""
        self._network, self._depth, self._sources, self._own = network, depth, sources, own
        for position, key in enumerate(self.index_set()):
            row = self._data[key] = AffineRow(component=self)
            row._index, row.position, row.rewritten = key, position, False
            del row._expr

    def write(self, position: int) -> Any:
        layer = self._network.layers[self._depth]
        y, *slack = (variables[position] for variables in self._own)
        terms = [y, *(MonomialTermExpression((-1, v)) for v in slack)]
        for source, matrix in layer.terms:
            if isinstance(matrix, Convolution):
                row = matrix[[position]].tocsr()
                columns, weights = row.indices, row.data
            elif sparse.issparse(matrix):
                span = slice(matrix.indptr[position], matrix.indptr[position + 1])
                columns, weights = matrix.indices[span], matrix.data[span]
            else:
                columns = np.flatnonzero(matrix[position])
                weights = matrix[position, columns]
            variables = map(self._sources[source].__getitem__, columns.tolist())
            # Made directly, since Pyomo's operators are several times slower.
            terms += map(MonomialTermExpression, zip((-weights).tolist(), variables, strict=True))
        return LinearExpression(terms) == float(layer.bias[position])
