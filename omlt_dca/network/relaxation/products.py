"""Write products of two layers with squares, which have lines around them.

    a b = ((r a + b / r)^2 - (r a - b / r)^2) / 4

The factor r evens out the widths of the two intervals. It is a power of 2, so nothing is rounded.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.network.bounds import interval_bounds
from omlt_dca.network.graph import Array, Layer, Network

# A factor that is constant on the box has no width to go by.
LARGEST_EXPONENT = 8


def without_products(network: Network, lower: Array, upper: Array) -> Network:
    """The same function, with relaxations that suit the box."""
    if not network.paired:
        return network
    with np.errstate(all="ignore"):
        bounds = interval_bounds(network, lower, upper)
        ranges = [bounds[0]]
        for layer, a in zip(network.layers, bounds[1:], strict=True):
            ranges.append(layer.function.interval(a, *(ranges[s] for s in layer.operands)))
    layers: list[Layer] = []
    numbers = [0]  # each source's new number
    for layer, a in zip(network.layers, bounds[1:], strict=True):
        terms = tuple((numbers[source], matrix) for source, matrix in layer.terms)
        if layer.activation == "product":
            (operand,), first = layer.operands, len(layers) + 1
            r = _balance(a, ranges[operand])
            reads = (numbers[operand], _twice(1 / r, -1 / r)), (first, _twice(r, r))
            quarter = np.full(layer.size, 0.25)
            layers += [
                Layer(terms, layer.bias),
                Layer(reads, np.zeros(2 * layer.size), "square"),
                Layer(((first + 1, _twice(quarter, -quarter).T.tocsr()),), np.zeros(layer.size)),
            ]
        else:
            operands = tuple(numbers[source] for source in layer.operands)
            layers.append(replace(layer, terms=terms, operands=operands))
        numbers.append(len(layers))
    return Network(network.n_inputs, tuple(layers))


def _balance(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    with np.errstate(all="ignore"):
        exponent = np.nan_to_num(np.log2((b[1] - b[0]) / (a[1] - a[0])) / 2)
    return 2 ** np.rint(exponent).clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)


def _twice(top: Array, bottom: Array) -> sparse.csr_array:
    """Two diagonal matrices, one above the other."""
    return sparse.csr_array(sparse.vstack([sparse.diags_array(top), sparse.diags_array(bottom)]))
