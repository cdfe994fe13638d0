"""Merge many independent networks of one architecture into one with block-diagonal weights.

A model may apply one network to thousands of rows of data. As one placement, they are scaled,
bounded, simulated and differentiated by a few sparse products, where each took Python's loops.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.matrices import to_sparse

# Fewer networks than this, or ones with more weights, are quicker as dense products of their own.
LEAST_COPIES, MOST_WEIGHTS = 32, 20_000


def stack_placements(model: Model) -> Model:
    """The same variables and rows. Only the networks' own columns change their order."""
    if len(model.placements) < LEAST_COPIES:
        return model
    groups: dict[object, list[int]] = defaultdict(list)
    shapes, fed = dict[int, object](), fed_by_networks(model)
    for number, placement in enumerate(model.placements):
        if id(network := placement.network) not in shapes:
            shapes[id(network)] = _architecture(network)
        alone = shapes[id(network)] is None or placement.formulas or fed[placement.inputs].any()
        groups[number if alone else shapes[id(network)]].append(number)

    sizes = [sum(placement.network.sizes[1:]) for placement in model.placements]
    firsts = model.n_variables + np.cumsum([0, *sizes])
    placements, columns = [], [np.arange(model.n_variables)]
    for group in groups.values():
        inputs = np.concatenate([model.placements[number].inputs for number in group])
        stackable = len(group) >= LEAST_COPIES and len(np.unique(inputs)) == len(inputs)
        for numbers in [group] if stackable else [[number] for number in group]:
            members = [model.placements[number] for number in numbers]
            stack = (
                Placement(_side_by_side([m.network for m in members]), inputs)
                if stackable
                else members[0]
            )
            placements.append(stack)
            ends = np.cumsum([0, *members[0].network.sizes[1:]])
            columns += [
                (firsts[numbers, None] + np.arange(a, b)).ravel() for a, b in pairwise(ends)
            ]
    if len(placements) == len(model.placements):
        return model
    matrix = model.signals.matrix[:, np.concatenate(columns)]
    matrix.sort_indices()
    return replace(
        model, placements=tuple(placements), signals=Affine(matrix, model.signals.offset)
    )


def _architecture(network: Network) -> object:
    """What networks must share to be stacked, or None for one that is better left alone."""
    weights = sum(matrix.size for layer in network.layers for _, matrix in layer.terms)
    if network.convolutional or weights > MOST_WEIGHTS:
        return None
    return network.n_inputs, *(
        (layer.size, layer.activation, layer.operands, *(source for source, _ in layer.terms))
        for layer in network.layers
    )


def fed_by_networks(model: Model) -> Array:
    """A mask of the variables that a chain of equalities ties to some network's result."""
    n, equalities = model.n_variables, model.rows.matrix[model.row_lower == model.row_upper]
    entries, size = equalities.tocoo(), n + 1 + equalities.shape[0]
    ends = np.minimum(entries.col, n), n + 1 + entries.row  # node n stands for all the networks
    graph = sparse.coo_array((np.ones(entries.nnz), ends), (size, size))
    labels = connected_components(graph, directed=False)[1]
    return np.asarray(labels[:n] == labels[n])


def _side_by_side(networks: list[Network]) -> Network:
    layers = []
    for depth, layer in enumerate(networks[0].layers):
        own = [network.layers[depth] for network in networks]
        terms = tuple(
            (source, _block_diagonal([other.terms[k][1] for other in own]))
            for k, (source, _) in enumerate(layer.terms)
        )
        layers.append(replace(layer, terms=terms, bias=np.concatenate([o.bias for o in own])))
    return Network(len(networks) * networks[0].n_inputs, tuple(layers))


def _block_diagonal(blocks: list[Matrix]) -> Matrix:
    if not all(isinstance(block, np.ndarray) for block in blocks):
        return sparse.block_diag([to_sparse(block) for block in blocks], format="csr")
    count = len(blocks)
    matrix = sparse.bsr_array((np.stack(blocks), np.arange(count), np.arange(count + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix
