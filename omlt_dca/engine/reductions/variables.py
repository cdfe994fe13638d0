"""Take variables out: merge those that rows set equal, and fold fixed ones into the constants."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.engine.reductions.reduction import Reduction, renumbered
from omlt_dca.network.convolution import Convolution
from omlt_dca.network.graph import Array, Network


def merge_copies(model: Model) -> Reduction | None:
    """Merge all x == y, as of a block's input, but trees' outputs. Their rows are left empty."""
    matrix, n = model.rows.matrix, model.n_variables
    level = (model.row_lower == model.rows.offset) & (model.row_upper == model.rows.offset)
    first = matrix.indptr[:-1][level & (np.diff(matrix.indptr) == 2)]
    first = first[matrix.data[first] == -matrix.data[first + 1]]
    pairs = matrix.indices[[first, first + 1]]
    usable = np.r_[~model.tree_outputs, np.zeros(model.n_columns - n, dtype=bool)]
    pairs = pairs[:, usable[pairs].all(axis=0)]
    if not pairs.size:
        return None
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (n, n))
    places = connected_components(graph, directed=False)[1]
    merged = renumbered(model, places, np.zeros(n))
    # Bounds that cross are left for a proof to judge, with its margin and the rows' names.
    return Reduction(merged, places, np.zeros(n)) if (merged.lower <= merged.upper).all() else None


def fold_constants(model: Model) -> Reduction | None:
    """Take out the fixed variables, and let each network read a merged variable only once."""
    fixed = (model.lower == model.upper) & ~(model.tree_outputs | model.features)
    placements = tuple(_folded(p, fixed, model.lower) for p in model.placements)
    if not fixed.any() and all(a is b for a, b in zip(placements, model.placements, strict=True)):
        return None
    places = np.where(fixed, -1, np.cumsum(~fixed) - 1)
    folded = renumbered(replace(model, placements=placements), places, model.lower)
    return Reduction(folded, places, model.lower)


def on_distinct_inputs(model: Model) -> Model:
    """The same model, in which each network reads a merged variable only once."""
    placements = (_folded(p, model.mask(), model.lower) for p in model.placements)
    return replace(model, placements=tuple(placements))


def _folded(placement: Placement, fixed: Array, values: Array) -> Placement:
    inputs, moving = placement.inputs, ~fixed[placement.inputs]
    distinct = np.array(list(dict.fromkeys(inputs[moving].tolist())), dtype=int)
    if len(distinct) == len(inputs):
        return placement
    place = np.zeros(len(fixed), dtype=int)
    place[distinct] = np.arange(len(distinct))
    spread = picks(place[inputs], max(len(distinct), 1), moving)[:, : len(distinct)]
    spread.eliminate_zeros()
    constants, layers = np.where(moving, 0, values[inputs]), []
    for layer in placement.network.layers:
        terms, bias = dict(layer.terms), layer.bias
        if (matrix := terms.get(0)) is not None:
            bias = bias + matrix @ constants
            if isinstance(matrix, Convolution):
                terms[0] = replace(matrix, right=matrix.right @ spread)
            else:
                terms[0] = matrix @ spread
        layers.append(replace(layer, terms=tuple(terms.items()), bias=bias))
    return replace(placement, network=Network(len(distinct), tuple(layers)), inputs=distinct)
