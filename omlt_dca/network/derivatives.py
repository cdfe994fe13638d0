"""The Jacobian and the adjoint of a piecewise-linear network under an activation pattern.

With the pattern sigma fixed, a neuron's output is y = sigma a + s. The surplus s is 0 except on a
few *relaxed* neurons, where it is a variable. Everything is then affine in (inputs, s).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.matrices import scale_rows


@dataclass(frozen=True)
class Affine:
    """The map x -> matrix @ x + offset, for one point or a batch."""

    matrix: Matrix
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + (self.offset if x.ndim == 1 else self.offset[:, None])

    def rows(self, chosen: Array | slice) -> "Affine":
        return Affine(self.matrix[chosen], self.offset[chosen])


def linearise(
    network: Network, pattern: Array, relaxed: Array, *, dense: bool
) -> tuple[Affine, Affine]:
    """The neurons' inputs a, and the network's outputs, as functions of (inputs, s[relaxed])."""
    slopes = (_DenseSlopes if dense else _SparseSlopes)(network.n_inputs, len(relaxed))
    offsets = [np.zeros(network.n_inputs)]
    neuron_slopes, neuron_offsets = [], [np.zeros(0)]
    for source, layer in enumerate(network.layers, 1):
        slope, offset = slopes.combine(layer.terms, layer.size), layer.affine(offsets)
        if (place := network.neurons.get(source)) is None:
            slopes.add_linear(slope)
            offsets.append(offset)
            continue
        neuron_slopes.append(slope)
        neuron_offsets.append(offset)
        here = np.flatnonzero((relaxed >= place.start) & (relaxed < place.stop))
        slopes.add_relu(slope, pattern[place], relaxed[here] - place.start, network.n_inputs + here)
        offsets.append(offset * pattern[place])
    neurons = Affine(slopes.stack(neuron_slopes), np.concatenate(neuron_offsets))
    return neurons, Affine(slope, offset)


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


class _DenseSlopes:
    """Each source's Jacobian, without the zero rows of neurons that are off."""

    def __init__(self, n_inputs: int, n_relaxed: int) -> None:
        self.n_inputs, self.width = n_inputs, n_inputs + n_relaxed
        self.sources: list[tuple[Array | None, Array]] = []

    def combine(self, terms: tuple[tuple[int, Matrix], ...], size: int) -> Array:
        total = np.zeros((size, self.width))
        for source, matrix in terms:
            if source == 0:
                total[:, : self.n_inputs] += matrix
                continue
            live, slope = self.sources[source - 1]
            total += (matrix if live is None else matrix[:, live]) @ slope
        return total

    def add_linear(self, slope: Array) -> None:
        self.sources.append((None, slope))

    def add_relu(self, slope: Array, on: Array, relaxed: Array, columns: Array) -> None:
        output = slope * on[:, None]
        output[relaxed, columns] = 1
        # Picking columns out of the weights costs as much as multiplying a narrow Jacobian.
        live = np.union1d(np.flatnonzero(on), relaxed) if self.width > 32 else None
        self.sources.append((live, output if live is None else output[live]))

    def stack(self, slopes: list[Array]) -> Array:
        return np.vstack([np.zeros((0, self.width)), *slopes])


class _SparseSlopes:
    """Each source's Jacobian, sparse."""

    def __init__(self, n_inputs: int, n_relaxed: int) -> None:
        self.width = n_inputs + n_relaxed
        self.sources = [sparse.eye_array(n_inputs, self.width, format="csr")]

    def combine(self, terms: tuple[tuple[int, Matrix], ...], size: int) -> Matrix:
        parts = [sparse.csr_array(matrix) @ self.sources[source] for source, matrix in terms]
        return sum(parts[1:], parts[0]) if parts else sparse.csr_array((size, self.width))

    def add_linear(self, slope: Matrix) -> None:
        self.sources.append(slope)

    def add_relu(self, slope: Matrix, on: Array, relaxed: Array, columns: Array) -> None:
        output = scale_rows(slope, on)
        if len(relaxed):
            output += sparse.csr_array((np.ones(len(relaxed)), (relaxed, columns)), slope.shape)
        output.eliminate_zeros()
        self.sources.append(output)

    def stack(self, slopes: list[Matrix]) -> Matrix:
        return sparse.vstack([sparse.csr_array((0, self.width)), *slopes], format="csr")
