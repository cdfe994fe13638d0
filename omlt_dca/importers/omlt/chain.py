"""A network as the chain of layers that OMLT's own formulations read."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from omlt.neuralnet import NetworkDefinition
from omlt.neuralnet.layer import DenseLayer, InputLayer

from omlt_dca.compat.omlt_bases import FlatDenseLayer
from omlt_dca.network.chain import as_chain
from omlt_dca.network.graph import Array, Network


def omlt_chain(
    network: Network, lower: Array, input_keys: Sequence[Any], output_keys: Sequence[Any]
) -> NetworkDefinition:
    chain = as_chain(network, lower)
    shapes = [_shape(input_keys), *([size] for size in chain.sizes[1:-1]), _shape(output_keys)]
    layers = [InputLayer(shapes[0])]
    for layer, (before, after) in zip(chain.layers, itertools.pairwise(shapes), strict=True):
        arrays = [layer.terms[0][1].T, layer.bias]
        if len(before) == len(after) == 1:
            layers.append(DenseLayer(before, after, *arrays, activation=layer.activation))
        else:
            views = [array.view(_ByPosition) for array in arrays]
            layers.append(_ShapedDense(before, after, *views, activation=layer.activation))
    definition = NetworkDefinition()
    for each in layers:
        definition.add_layer(each)
    for pair in itertools.pairwise(layers):
        definition.add_edge(*pair)
    return definition


def _shape(keys: Sequence[Any]) -> list[int]:
    return [int(last) + 1 for last in np.atleast_1d(keys[-1])]


class _LastIndex(int):
    """The last number of an index, which also knows the element's flat position."""

    position: int


class _ByPosition(np.ndarray):
    """An array that reads a `_LastIndex` as its flat position."""

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        return super().__getitem__(tuple(getattr(part, "position", part) for part in parts))


class _FoundAsDense(type):
    """OMLT looks a layer's rule up in a dict by exact type, which we must leave as it is."""

    def __hash__(cls) -> int:
        return hash(DenseLayer)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is DenseLayer


class _ShapedDense(FlatDenseLayer, metaclass=_FoundAsDense):
    """A dense layer between tensors of several axes, with one weight for each pair of elements.

    OMLT picks a weight by the last number of each index alone, so it would give every row of a
    tensor the same weights. Here that number carries the position in the whole tensor.
    """

    input_index_mapper = None  # the partition formulation would apply a mapper twice

    def __init__(self, before: list[int], after: list[int], *arrays: Array, activation: Any):
        super().__init__(before, after, *arrays, activation=activation)
        self._pairs = [(index, index) for index in _indexes(before)]

    @property
    def input_indexes_with_input_layer_indexes(self) -> list[tuple[Any, Any]]:
        return self._pairs

    @property
    def output_indexes(self) -> list[tuple[int, ...]]:
        return _indexes(self.output_size)


def _indexes(shape: list[int]) -> list[tuple[int, ...]]:
    if len(shape) == 1:
        return list(np.ndindex(*shape))
    indexes = []
    for position, (*leading, last) in enumerate(np.ndindex(*shape)):
        marked = _LastIndex(last)
        marked.position = position
        indexes.append((*leading, marked))
    return indexes
