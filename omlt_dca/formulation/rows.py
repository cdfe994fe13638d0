"""A layer's rows as Pyomo expressions.

Written out, a weight costs three Python objects. dca takes the weights from the network's arrays
and never asks for these, so only other solvers, printing and transformations pay for them.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.mpec import complements
from scipy import sparse

from omlt_dca.compat.components import elements
from omlt_dca.formulation.record import BlockRecord, LayerComponents
from omlt_dca.network.convolution import Convolution
from omlt_dca.network.graph import Array, Matrix


def row_entries(matrix: Matrix, position: int) -> tuple[Array, Array]:
    """The columns and the weights of one row's non-zeros."""
    if isinstance(matrix, Convolution):
        row = matrix[[position]].tocsr()
        return row.indices, row.data
    if sparse.issparse(matrix):
        span = slice(matrix.indptr[position], matrix.indptr[position + 1])
        return matrix.indices[span], matrix.data[span]
    columns = np.flatnonzero(matrix[position])
    return columns, matrix[position, columns]


def affine_row(record: BlockRecord, source: int, position: int) -> Any:
    """own - W x == b,  where own is y - v for a ReLU, y for a linear layer, and otherwise a."""
    layer, own = record.network.layers[source - 1], record.components(source)
    terms = [record.variable(source, position) if own.a is None else own.a[position]]
    if own.v is not None:
        terms.append(MonomialTermExpression((-1, own.v[position])))
    for earlier, matrix in layer.terms:
        columns, weights = row_entries(matrix, position)
        if earlier:
            variables = list(map(elements(record.components(earlier).y).get, columns.tolist()))
        else:
            variables = [record.variable(0, column) for column in columns.tolist()]
        # Made directly, since Pyomo's operators are several times slower.
        terms += map(MonomialTermExpression, zip((-weights).tolist(), variables, strict=True))
    return LinearExpression(terms) == float(layer.bias[position])


def activation_row(record: BlockRecord, source: int, position: int) -> Any:
    """y == f(a)."""
    layer, own = record.network.layers[source - 1], record.components(source)
    operands = [record.variable(operand, position) for operand in layer.operands]
    return own.y[position] == layer.function.expression(pyo, own.a[position], *operands)


def pair(own: LayerComponents, position: int) -> Any:
    return complements(own.y[position] >= 0, own.v[position] >= 0)


def products_row(record: BlockRecord) -> Any:
    """The sum of y v over all ReLUs is at most 0."""
    relus = [record.components(source) for source in record.network.neurons]
    return pyo.quicksum(own.y[i] * own.v[i] for own in relus for i in own.y) <= 0
