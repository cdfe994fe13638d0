"""Regroup the networks by when they can be computed.

A model may apply one network to thousands of rows of data. Those of one shape that do not feed each
other become one network with block-diagonal weights, where a few products replace Python's loops.
The formulas, which are read as one network, are split where some of them feed a predictor.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.host import Host, LinkedNetwork
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.engine.problem.structure import Rules, Structure
from omlt_dca.engine.reductions.reduction import Linked, Reduction, relinked, some_links
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.matrices import to_sparse

# Networks with more weights are quicker as dense products of their own.
MOST_WEIGHTS = 20_000


def regroup(model: Model) -> Reduction | None:
    """Stack the networks of each level and shape, and split the formulas by level."""
    if len(model.placements) + bool(model.trees) < 2:
        return None
    host, linked, shape = Host(model), list[Linked](), cache(_shape)
    levels, groups = _levels(host), defaultdict[object, list[LinkedNetwork]](list)
    kinds = np.where(model.lower == model.upper, 2, model.integer)
    for number, each in host.networks.items():
        if each.placement.formulas:
            own = levels[each.links]
            linked += [some_links(each, own == level) for level in np.unique(own)]
        elif (key := shape(each.placement.network)) is None:
            groups[number].append(each)
        else:
            alike = levels[each.links.start], each.read.tobytes(), kinds[each.inputs].tobytes()
            groups[key, *alike].append(each)
    return Reduction(relinked(host, [*map(_stacked, groups.values()), *linked]))


def _levels(host: Host) -> Array:
    """For each link, when it can be computed. Formulas that feed no predictor all come last."""
    model, levels = host.model, np.zeros(host.width, dtype=int)
    equalities = host.rows.matrix[model.row_lower == model.row_upper]
    if not np.isin(equalities.indices, host.responses).any():
        return levels
    steps = Structure(host, Rules.EQUALITIES, by_link=True).steps
    last = max((level for level, kind, _ in steps if kind in ("network", "trees")), default=0)
    for (level, kind, _), items in steps.items():
        for item in items if kind in ("network", "formula") else ():
            levels[host.networks[item].links if kind == "network" else item] = min(level, last)
    return levels


def _shape(network: Network) -> object:
    """What networks must share to be stacked, or None for one that is better left alone."""
    weights = sum(matrix.size for layer in network.layers for _, matrix in layer.terms)
    if network.convolutional or weights > MOST_WEIGHTS:
        return None
    return network.n_inputs, *(
        (layer.size, layer.activation, layer.operands, *(source for source, _ in layer.terms))
        for layer in network.layers
    )


def _stacked(members: list[LinkedNetwork]) -> Linked:
    """One placement that computes all the members side by side."""
    if len(members) == 1:
        return some_links(members[0])
    distinct = {each.placement.network: each for each in members}
    networks, layers = [distinct[each.placement.network].network for each in members], []
    for depth, layer in enumerate(networks[0].layers):
        own = [network.layers[depth] for network in networks]
        terms = tuple(
            (source, _block_diagonal([other.terms[k][1] for other in own]))
            for k, (source, _) in enumerate(layer.terms)
        )
        layers.append(replace(layer, terms=terms, bias=np.concatenate([o.bias for o in own])))
    inputs = np.concatenate([each.inputs for each in members])
    links = np.add.outer([each.links.start for each in members], range(networks[0].n_outputs))
    stacked = Network(len(inputs), tuple(layers))
    return Placement(stacked, inputs, copies=len(members)), links.ravel()


def _block_diagonal(blocks: list[Matrix]) -> Matrix:
    if not all(isinstance(block, np.ndarray) for block in blocks):
        return sparse.block_diag([to_sparse(block) for block in blocks], format="csr")
    count, (rows, columns) = len(blocks), blocks[0].shape
    places = np.arange(count * columns, dtype=np.int32).reshape(count, 1, columns)
    entries = (
        np.ravel(blocks),
        places.repeat(rows, axis=1).ravel(),
        columns * np.arange(count * rows + 1, dtype=np.int32),
    )
    matrix = sparse.csr_array(entries, (count * rows, count * columns))
    matrix.eliminate_zeros()
    return matrix
