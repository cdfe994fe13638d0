"""A feed-forward graph of layers over flat vectors.

Source 0 is the input vector, and source k is the output of ``layers[k - 1]``. A layer computes

    a = bias + sum(matrix @ source),    h = activation(a, *operands)

from any earlier sources. Most activations have no operands; a product has one. The last layer is
linear, and is the network's output. A batch of points is a matrix with one *column* for each point,
so that sparse matrices multiply it as it lies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from omlt_dca.network.activation import Activation
from omlt_dca.network.activations import ACTIVATIONS
from omlt_dca.network.convolution import Convolution

Array = NDArray[Any]
Box = tuple[Array, Array]  # lower and upper bounds
Matrix = Any  # a 2-D ndarray, a scipy.sparse.csr_array or a Convolution
Check = Callable[[], None]  # called between the steps of long work, which it may end by raising


@dataclass(frozen=True, eq=False)
class Layer:
    """One affine step and its element-wise activation. No source appears twice in `terms`.

    The activation is a name in `ACTIVATIONS`, or the thing itself. Each of `operands` is the
    source number of an earlier *layer* of the same size.
    """

    terms: tuple[tuple[int, Matrix], ...]
    bias: Array
    activation: str | Activation = "linear"
    operands: tuple[int, ...] = ()

    @property
    def function(self) -> Activation:
        named = self.activation
        return ACTIVATIONS[named] if isinstance(named, str) else named

    @property
    def smooth(self) -> bool:
        """Whether it is curved: neither linear nor a ReLU."""
        return self.activation not in ("linear", "relu")

    @property
    def size(self) -> int:
        return len(self.bias)

    def arguments(self, a: Array, sources: Sequence[Array]) -> list[Array]:
        """What the activation is applied to."""
        return [a, *(sources[source] for source in self.operands)]

    def affine(self, sources: Sequence[Array]) -> Array:
        """The pre-activation a, for one point or a batch."""
        bias = self.bias if sources[0].ndim == 1 else self.bias[:, None]
        if not self.terms:
            return bias + np.zeros(sources[0].shape[1:], bias.dtype)
        (source, matrix), *others = self.terms
        total = matrix @ sources[source]
        for source, matrix in others:
            total += matrix @ sources[source]
        total += bias
        return total


@dataclass(frozen=True, eq=False)
class Network:
    """Layers in the order of evaluation. Nothing changes a network once it is made."""

    n_inputs: int
    layers: tuple[Layer, ...]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        return self  # clones of a model share the weights

    @property
    def n_outputs(self) -> int:
        return self.layers[-1].size

    @cached_property
    def sizes(self) -> list[int]:
        """The length of each source."""
        return [self.n_inputs, *(layer.size for layer in self.layers)]

    @cached_property
    def neurons(self) -> dict[int, slice]:
        """For each source that is a ReLU layer, its place in the flat vector of all neurons."""
        places, start = {}, 0
        for source, layer in enumerate(self.layers, 1):
            if layer.activation == "relu":
                places[source] = slice(start, start + layer.size)
                start += layer.size
        return places

    @cached_property
    def n_neurons(self) -> int:
        return sum(self.sizes[source] for source in self.neurons)

    @property
    def piecewise_linear(self) -> bool:
        return not any(layer.smooth for layer in self.layers)

    @cached_property
    def convolutional(self) -> bool:
        """Whether some matrix is a `Convolution`."""
        return any(isinstance(m, Convolution) for layer in self.layers for _, m in layer.terms)

    @cached_property
    def reads(self) -> Array:
        """A mask of the inputs that have a weight."""
        terms = (m for layer in self.layers for source, m in layer.terms if source == 0)
        return sum((np.ones(m.shape[0]) @ abs(m) for m in terms), np.zeros(self.n_inputs)) > 0

    @cached_property
    def paired(self) -> set[int]:
        """The sources whose elements line up with another's, and so must be kept whole."""
        users = {k: layer.operands for k, layer in enumerate(self.layers, 1) if layer.operands}
        return set(users).union(*users.values())

    def trace(self, inputs: Array) -> tuple[list[Array], list[Array]]:
        """Every source before and after its activation, both lists beginning with the inputs."""
        before, after = [inputs], [inputs]
        for layer in self.layers:
            before.append(layer.affine(after))
            after.append(layer.function.evaluate(*layer.arguments(before[-1], after)))
        return before, after

    def forward(self, inputs: Array) -> Array:
        """The outputs at one point, or at each column of a batch."""
        return self.trace(np.asarray(inputs, dtype=float))[1][-1]
