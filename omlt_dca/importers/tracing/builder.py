"""Collect the layers that symbolic tensors give rise to, within the size limits."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from omlt_dca.importers.tracing import matrices
from omlt_dca.importers.tracing.limits import check_elements, check_products, check_weights
from omlt_dca.importers.tracing.steps import TracedSteps
from omlt_dca.importers.tracing.tensor import Shape, Tensor, Value, finite
from omlt_dca.network.activation import Activation
from omlt_dca.network.convolution import Convolution
from omlt_dca.network.graph import Layer, Matrix, Network

# Any larger comes from a mask's stand-in for infinity, and no softmax has absorbed it.
LARGEST_BIAS = 1e200
# A joined tensor has a row for each element in each source's matrix, so the outputs of a long
# sequence would grow with the square of its steps. Beyond this many rows, they go through a linear
# layer for each group of steps.
MAX_ROWS_IN_TERMS = 1_000_000
GROUP_SIZE = 64


class Builder:
    """Collects layers. `inputs` has one tensor for each of the given shapes."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        sizes = [math.prod(shape) for shape in shapes]
        check_elements([sum(sizes)], "the input")
        self.n_inputs = sum(sizes)
        self.layers: list[Layer] = []
        self._weights = self._products = 0
        self.steps = TracedSteps(self.n_inputs)
        starts = np.cumsum([0, *sizes])
        self.inputs = [
            self._reading(0, shape, self.n_inputs, start)
            for shape, start in zip(shapes, starts, strict=False)
        ]

    def add(
        self, tensor: Tensor, activation: str | Activation, operands: tuple[int, ...] = ()
    ) -> Tensor:
        """Make `tensor` the pre-activation of a new layer, and return that layer's output."""
        self.check_room(tensor.n_weights)
        self._weights += tensor.n_weights
        self._products += sum(matrix.size for matrix in tensor.terms.values())
        check_products([self._products])
        entries = (part for m in tensor.terms.values() for part in matrices.weights(m))
        finite_weights = all(np.isfinite(part).all() for part in entries)
        if not finite_weights or not (abs(tensor.bias) < LARGEST_BIAS).all():
            raise ValueError("the weights overflow to infinity or NaN. Rescale the network")
        terms = tuple(sorted(tensor.terms.items()))
        self.layers.append(Layer(terms, tensor.bias, activation, operands))
        return self._reading(len(self.layers), tensor.shape, tensor.size)

    def placeholder(self, size: int) -> int:
        """The source number of a new, empty layer, which stands for values that `steps` defines."""
        check_elements([size])
        self.layers.append(Layer((), np.zeros(size)))
        return len(self.layers)

    def check_room(self, n_weights: int) -> None:
        check_weights([self._weights + n_weights])

    def finish(self, outputs: Sequence[Value]) -> Network:
        self.add(self.join(outputs), "linear")
        return matrices.with_shared_weights(self.steps.network(self.layers))

    def lift(self, value: Value) -> Tensor:
        if isinstance(value, Tensor):
            return value
        check_elements(np.shape(value))
        return Tensor(self, np.shape(value), {}, finite(value).ravel())

    def join(self, values: Sequence[Value]) -> Tensor:
        """One flat tensor of all the values' elements."""
        check_elements([sum(value.size for value in values)])
        parts = [self.lift(value) for value in values]
        if len(parts) == 1:
            return parts[0].reshape(-1)
        for part in parts:
            if any(isinstance(term, Convolution) for term in part.terms.values()):
                part.materialize()  # a convolution cannot be stacked
        self.check_room(sum(part.n_weights for part in parts))
        bias = np.concatenate([part.bias for part in parts])
        n_sources = len({source for part in parts for source in part.terms})
        if min(n_sources, len(parts)) > GROUP_SIZE and n_sources * len(bias) > MAX_ROWS_IN_TERMS:
            parts = [
                self._gathered(parts[k : k + GROUP_SIZE]) for k in range(0, len(parts), GROUP_SIZE)
            ]
        blocks: dict[int, dict[int, Matrix]] = defaultdict(dict)
        for part, start in zip(parts, np.cumsum([0, *(p.size for p in parts)]), strict=False):
            for source, matrix in part.terms.items() if part.size else ():
                blocks[source][start] = matrix
        terms = {source: matrices.at_rows(each, len(bias)) for source, each in blocks.items()}
        return Tensor(self, bias.shape, terms, bias)

    def _gathered(self, parts: Sequence[Tensor]) -> Tensor:
        return self.add(self.join(parts), "linear")

    def _reading(self, source: int, shape: Shape, width: int, start: int = 0) -> Tensor:
        size = math.prod(shape)
        matrix = sparse.eye_array(size, width, k=start, format="csr")
        return Tensor(self, shape, {source: matrix}, np.zeros(size))
