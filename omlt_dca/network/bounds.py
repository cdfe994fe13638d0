"""Interval bounds on every layer of a network."""

import numpy as np
from scipy import sparse

from omlt_dca.network.convolution import Convolution
from omlt_dca.network.graph import Array, Check, Matrix, Network
from omlt_dca.network.matrices import dense_if_small, with_entries

# Relative rounding error allowed for in a sum, so that a bound stays a bound in floating point.
ROUNDING = 1e-13


def product_bounds(matrix: Matrix, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds on ``matrix @ x`` over a box, which may have infinite sides."""
    if isinstance(matrix, Convolution):
        return _convolution_bounds(matrix, lower, upper)
    if sparse.issparse(matrix := dense_if_small(matrix)):
        matrix = matrix.tocsr()
        positive, negative = (
            with_entries(matrix, f(matrix.data, 0)) for f in (np.maximum, np.minimum)
        )
    else:
        positive, negative = np.maximum(matrix, 0), np.minimum(matrix, 0)
    open_below, open_above = np.isinf(lower), np.isinf(upper)
    least, most = np.where(open_below, 0, lower), np.where(open_above, 0, upper)
    low, high = positive @ least + negative @ most, positive @ most + negative @ least
    low -= ROUNDING * (positive @ abs(least) - negative @ abs(most))
    high += ROUNDING * (positive @ abs(most) - negative @ abs(least))
    if open_below.any() or open_above.any():
        low[positive @ open_below - negative @ open_above > 0] = -np.inf
        high[positive @ open_above - negative @ open_below > 0] = np.inf
    return low, high


def _convolution_bounds(matrix: Convolution, lower: Array, upper: Array) -> tuple[Array, Array]:
    """By centre and radius. Any infinite side that an element reads leaves it unbounded."""
    endless = ~(np.isfinite(lower) & np.isfinite(upper))
    lower, upper = np.where(endless, 0, lower), np.where(endless, 0, upper)
    radius = (upper - lower) / 2 + ROUNDING * np.maximum(abs(lower), abs(upper))
    centre = matrix @ ((lower + upper) / 2)
    radius, reached = (abs(matrix) @ np.c_[radius, endless]).T
    radius[reached > 0] = np.inf
    return centre - radius, centre + radius


def interval_bounds(
    network: Network, lower: Array, upper: Array, check: Check = lambda: None
) -> list[tuple[Array, Array]]:
    """For each source, bounds on it before its activation."""
    before, after = [(lower, upper)], [(lower, upper)]
    for layer in network.layers:
        check()
        low, high = layer.bias.copy(), layer.bias.copy()
        for source, matrix in layer.terms:
            least, most = product_bounds(matrix, *after[source])
            low += least
            high += most
        before.append((low, high))
        after.append(layer.function.interval((low, high), *(after[s] for s in layer.operands)))
    return before
