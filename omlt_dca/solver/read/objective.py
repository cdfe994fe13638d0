"""Read a linear or convex quadratic objective as  cost + |residuals|^2 / 2,  all of them affine."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from scipy import sparse

from omlt_dca.solver.read.columns import Columns, Form, combine, finite, standard_repn
from omlt_dca.solver.read.squares import complete_squares

# More residuals than this for each column, as in a fit to data, are folded into one for each.
TALL = 2
FOLDED_ENTRIES = 10**7  # unless the dense matrix for that would be larger than this

Term = tuple[float, Any]  # a factor and an expression


def read_quadratic(columns: Columns, expression: Any, owner: Any) -> list[Form] | None:
    """The cost, then the residuals. None unless the expression is linear or convex quadratic.

    A term  w * (affine)**2  is taken as it is written. Multiplied out it would be dense, and a
    large w would drown the other terms in rounding.
    """
    written, others = [], []
    for factor, term in _terms(expression, owner):
        base = _base_of_square(term) if 0 < factor < math.inf else None
        repn = None if base is None else standard_repn(base, owner)
        if repn is not None and repn.is_linear():
            written.append((math.sqrt(2 * factor), repn))
        else:
            others.append(factor * term)
    if not written:
        return _multiplied_out(columns, expression, owner)
    if (forms := _multiplied_out(columns, nodes.SumExpression([0, *others]), owner)) is None:
        # The squares may outweigh what is concave in the rest.
        return _multiplied_out(columns, expression, owner)
    for root, repn in written:
        form = columns.linear(repn.linear_vars, repn.linear_coefs, repn.constant)
        forms.append(finite(combine([form], [root]), owner))
    return _folded(forms[0], forms[1:])


def _terms(expression: Any, owner: Any) -> Iterator[Term]:
    """Open up sums, names and constant factors."""
    stack: list[Term] = [(1.0, expression)]
    while stack:
        factor, node = stack.pop()
        if _is_constant(node) or isinstance(node, nodes.LinearExpression):
            yield factor, node
        elif node.is_named_expression_type() or isinstance(node, nodes.SumExpression):
            stack += [(factor, argument) for argument in reversed(node.args)]
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-factor, node.args[0]))
        elif isinstance(node, nodes.ProductExpression) and any(map(_is_constant, node.args)):
            constant, other = sorted(node.args, key=_is_constant, reverse=True)
            stack.append((factor * standard_repn(constant, owner).constant, other))
        elif isinstance(node, nodes.DivisionExpression) and _is_constant(node.args[1]):
            inverse = nodes.DivisionExpression((1, node.args[1]))
            stack.append((factor * standard_repn(inverse, owner).constant, node.args[0]))
        else:
            yield factor, node


def _is_constant(node: Any) -> bool:
    if type(node) in nodes.native_numeric_types or not node.is_potentially_variable():
        return True
    return node.is_variable_type() and node.fixed


def _base_of_square(node: Any) -> Any:
    """The e of  e**2  or  e * e. A lone variable is left to join its own linear term."""
    if isinstance(node, nodes.PowExpression) and _is_constant(node.args[1]):
        squared = pyo.value(node.args[1], exception=False) == 2
    else:
        squared = isinstance(node, nodes.ProductExpression) and node.args[0] is node.args[1]
    if not squared or _is_constant(node.args[0]) or node.args[0].is_variable_type():
        return None
    return node.args[0]


def _multiplied_out(columns: Columns, expression: Any, owner: Any) -> list[Form] | None:
    repn = standard_repn(expression, owner, quadratic=True)
    if repn.nonlinear_expr is not None:
        return None
    finite(([], [*repn.linear_coefs, *repn.quadratic_coefs], repn.constant), owner)
    if all(one is other for one, other in repn.quadratic_vars):
        return _separable(columns, repn)
    factors = [variable for product in repn.quadratic_vars for variable in product]
    variables = list({id(v): v for v in (*repn.linear_vars, *factors)}.values())
    number = {id(variable): k for k, variable in enumerate(variables)}
    linear = np.zeros(len(variables))
    linear[: len(repn.linear_coefs)] = repn.linear_coefs
    places = np.array([number[id(variable)] for variable in factors], dtype=int)
    weights = np.array(repn.quadratic_coefs, dtype=float)
    half = sparse.csr_array((weights, (places[::2], places[1::2])), (len(variables),) * 2)
    if (squares := complete_squares(half + half.T, linear)) is None:
        return None
    matrix, offsets, rest = squares
    forms = [columns.linear(variables, rest, repn.constant - offsets @ offsets / 2)]
    for start, end, offset in zip(matrix.indptr[:-1], matrix.indptr[1:], offsets, strict=True):
        members = map(variables.__getitem__, matrix.indices[start:end])
        forms.append(columns.linear(members, matrix.data[start:end], offset))
    return forms


def _separable(columns: Columns, repn: Any) -> list[Form] | None:
    """q w^2 + b w = (r w + b / r)^2 / 2 - (b / r)^2 / 2,  with r^2 = 2 q."""
    slopes = {id(v): (v, b) for v, b in zip(repn.linear_vars, repn.linear_coefs, strict=True)}
    constant, residuals = repn.constant, []
    for (variable, _), weight in zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True):
        if weight < 0:
            return None
        if weight > 0:
            root = math.sqrt(2 * weight)
            offset = slopes.pop(id(variable), (variable, 0))[1] / root
            residuals.append(columns.linear([variable], [root], offset))
            constant -= offset**2 / 2
    rest = slopes.values()
    return [columns.linear([v for v, _ in rest], [b for _, b in rest], constant), *residuals]


def _folded(cost: Form, residuals: list[Form]) -> list[Form]:
    """With  [A b] = Q R,  the residuals  A w + b  have the same norm as  R [w; 1]."""
    used, places = np.unique([c for form in residuals for c in form[0]], return_inverse=True)
    count = len(residuals)
    if count <= TALL * len(used) or count * len(used) > FOLDED_ENTRIES:
        return [cost, *residuals]
    matrix = np.zeros((count, len(used) + 1))
    rows = np.repeat(np.arange(count), [len(form[0]) for form in residuals])
    np.add.at(matrix, (rows, places), [weight for form in residuals for weight in form[1]])
    matrix[:, -1] = [form[2] for form in residuals]
    # The largest rows go first, so that the small ones keep their digits.
    triangle = np.linalg.qr(matrix[np.argsort(-abs(matrix).max(axis=1))], "r")
    *folded, last = np.asarray(triangle).tolist()
    cost = cost[0], cost[1], cost[2] + last[-1] ** 2 / 2
    return [cost, *((used.tolist(), row[:-1], row[-1]) for row in folded)]
