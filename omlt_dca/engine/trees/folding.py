"""Replace networks by linear functions of the variables, where that is exact.

That holds for a network without activations. It also holds for any network behind trees that, with
the other inputs fixed, test a single feature: it is then a table over that feature's cells.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import picks, widened
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.tree_rows import TreeRows


def read_inputs(placement: Placement) -> Array:
    """The variables on which the network has a weight."""
    return placement.inputs[placement.network.reads]


def without_affine_networks(model: Model) -> Model:
    return _folded(model, [_affine(each, model.n_variables) for each in model.placements])


def with_tables(expanded: Model, outputs: Array, own: TreeRows) -> Model:
    """For a model whose last variables are those of `own`, and whose trees give `outputs`."""
    number = dict(zip(outputs.tolist(), range(len(outputs)), strict=True))
    return _folded(expanded, [_table(each, expanded, number, own) for each in expanded.placements])


def _affine(placement: Placement, n: int) -> Affine | None:
    network = placement.network
    if not network.piecewise_linear or network.n_neurons:
        return None
    read = np.flatnonzero(network.reads)
    points = picks(read, network.n_inputs).T.toarray()
    values = np.vstack(network.trace(np.pad(points, [(0, 0), (0, 1)]))[1][1:])
    slopes = sparse.csr_array(values[:, :-1] - values[:, -1:])
    return Affine(slopes @ picks(placement.inputs[read], n), values[:, -1])


def _table(
    placement: Placement, model: Model, number: dict[int, int], own: TreeRows
) -> Affine | None:
    inputs = placement.inputs
    moving = np.flatnonzero(placement.network.reads & (model.lower < model.upper)[inputs])
    if not all(variable in number for variable in inputs[moving].tolist()):
        return None
    sums = Affine(*own.outputs).rows(np.array([number[v] for v in inputs[moving]], dtype=int))
    columns = np.unique(sums.matrix.indices)
    if (columns >= own.n_binaries).any() or len(set(own.features_of_binaries[columns])) > 1:
        return None
    # In cell k, the binaries from the k-th on are 1.
    points = np.tile(np.clip(0, model.lower, model.upper)[inputs, None], len(columns) + 1)
    jumps = np.pad(sums.matrix[:, columns].toarray(), [(0, 0), (0, 1)])
    points[moving] = jumps[:, ::-1].cumsum(axis=1)[:, ::-1] + sums.offset[:, None]
    with np.errstate(all="ignore"):
        values = np.vstack(placement.network.trace(points)[1][1:])
    if not np.isfinite(values).all():
        return None
    binaries = picks(model.n_variables - own.n_columns + columns, model.n_variables)
    return Affine(sparse.csr_array(values[:, :-1] - values[:, 1:]) @ binaries, values[:, -1])


def _folded(model: Model, forms: Sequence[Affine | None]) -> Model:
    """Each form gives a placement's columns from the variables. With None, the placement stays."""
    if not any(forms):
        return model
    kept = [each for each, form in zip(model.placements, forms, strict=True) if form is None]
    start = model.n_variables
    width = start + sum(sum(each.network.sizes[1:]) for each in kept)
    parts = [Affine(sparse.eye_array(start, width), np.zeros(start))]
    for placement, form in zip(model.placements, forms, strict=True):
        size = sum(placement.network.sizes[1:])
        parts.append(form or Affine(sparse.eye_array(size, width, k=start), np.zeros(size)))
        start += size * (form is None)
    columns = sparse.vstack([widened(part.matrix, width) for part in parts], "csr")
    offset = model.signals(np.concatenate([part.offset for part in parts]))
    signals = Affine(model.signals.matrix @ columns, offset)
    return replace(model, placements=tuple(kept), signals=signals)
