"""The Jacobian and the adjoint of a piecewise-linear network under an activation pattern.

With the pattern sigma fixed, a neuron's output is y = sigma a + s. The surplus s is 0 except on a
few *relaxed* neurons, where it is a variable. Everything is then affine in (inputs, s).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.network.graph import Array, Layer, Matrix, Network
from omlt_dca.network.matrices import add_entries, scale_rows, stack_rows

# Up to this width, picking columns out of the weights costs as much as multiplying a Jacobian.
NARROW = 32


@dataclass(frozen=True)
class Affine:
    """The map x -> matrix @ x + offset, for one point or a batch."""

    matrix: Matrix
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + (self.offset if x.ndim == 1 else self.offset[:, None])

    def rows(self, chosen: Array | slice) -> "Affine":
        return Affine(self.matrix[chosen], self.offset[chosen])

    def after(self, inner: "Affine") -> "Affine":
        return Affine(self.matrix @ inner.matrix, self(inner.offset))


def linearise(
    network: Network, pattern: Array, relaxed: Array, *, dense: bool
) -> tuple[Affine, Affine]:
    """The neurons' inputs a, and the network's outputs, as functions of (inputs, s[relaxed])."""
    n, width = network.n_inputs, network.n_inputs + len(relaxed)
    zeros, product = (np.zeros, _dense_slope) if dense else (sparse.csr_array, _sparse_slope)
    # Each source's Jacobian, and which rows it has if those of neurons that are off are left out.
    jacobians: list[Any] = [(None if dense else sparse.eye_array(n, width, format="csr"), None)]
    offsets, neuron_slopes, neuron_offsets = [np.zeros(n)], [zeros((0, width))], [np.zeros(0)]
    for source, layer in enumerate(network.layers, 1):
        slope, offset, live = product(layer, jacobians, width), layer.affine(offsets), None
        if (place := network.neurons.get(source)) is not None:
            neuron_slopes.append(slope)
            neuron_offsets.append(offset)
            here = np.flatnonzero((relaxed >= place.start) & (relaxed < place.stop))
            on, rows = pattern[place], relaxed[here] - place.start
            slope, offset = add_entries(scale_rows(slope, on), rows, n + here, 1.0), offset * on
            if not dense:
                slope.eliminate_zeros()
            elif width > NARROW:
                slope = slope[live := np.union1d(np.flatnonzero(on), rows)]
        jacobians.append((slope, live))
        offsets.append(offset)
    return Affine(stack_rows(neuron_slopes), np.concatenate(neuron_offsets)), Affine(slope, offset)


def _dense_slope(layer: Layer, jacobians: list[Any], width: int) -> Array:
    total = np.zeros((layer.size, width))
    for source, matrix in layer.terms:
        jacobian, live = jacobians[source]
        if source == 0:
            total[:, : matrix.shape[1]] += matrix
        else:
            total += (matrix if live is None else matrix[:, live]) @ jacobian
    return total


def _sparse_slope(layer: Layer, jacobians: list[Any], width: int) -> Matrix:
    parts = [sparse.csr_array(matrix) @ jacobians[source][0] for source, matrix in layer.terms]
    return sum(parts[1:], parts[0]) if parts else sparse.csr_array((layer.size, width))


def adjoint(network: Network, pattern: Array, seed: Array, direct: Array) -> Array:
    """dL/dy for every neuron, where L = seed' outputs + direct' a."""
    pulled: list[Array | None] = [None] * len(network.layers) + [seed]
    gradient = np.zeros(network.n_neurons)
    for source in range(len(network.layers), 0, -1):
        delta = pulled[source]
        if (place := network.neurons.get(source)) is not None:
            if delta is not None:
                gradient[place] = delta
            delta = pattern[place] * gradient[place] + direct[place]
        for earlier, matrix in network.layers[source - 1].terms:
            if earlier and delta is not None:
                share, so_far = delta @ matrix, pulled[earlier]
                pulled[earlier] = share if so_far is None else so_far + share
    return gradient
