"""What every reduction returns, and the edits of a model that several of them make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.host import Host, LinkedNetwork
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.edits import pruned, select
from omlt_dca.network.graph import Array

Linked = tuple[Placement, Array]  # a placement, and the host's column for each of its outputs


@dataclass(frozen=True)
class Reduction:
    """A model that stands for another. By default it has that one's variables, rows and cost.

    The old variable j is the new variable ``places[j]``, or the constant ``values[j]`` where that
    place is -1. The new row r is the old row ``rows[r]``.
    """

    model: Model
    places: Array | None = None
    values: Array | None = None
    rows: Array | None = None

    def start(self, z: Array) -> Array:
        """The old model's start in the new variables. NaN stands for no value."""
        if self.places is None:
            return z
        start, known = np.full(self.model.n_variables, np.nan), (self.places >= 0) & ~np.isnan(z)
        start[self.places[known][::-1]] = z[known][::-1]
        return start

    def point(self, z: Array) -> Array:
        """A point of the new model in the old variables."""
        if self.places is None or self.values is None:
            return z
        return np.where(self.places < 0, self.values, np.r_[z, 0][self.places])

    def objective(self, value: float) -> float:
        """The old objective, from a value of the new one or from a bound on it."""
        return value


def renumbered(model: Model, places: Array, values: Array) -> Model:
    """The model with variable j as the new ``places[j]``, or as ``values[j]`` where that is -1.

    No predictor may read such a constant. Variables that share a place share their bounds.
    """
    n, kept = int(places.max(initial=-1)) + 1, places >= 0
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    np.maximum.at(lower, places[kept], model.lower[kept])
    np.minimum.at(upper, places[kept], model.upper[kept])
    integer = np.bincount(places[kept], model.integer[kept], n) > 0
    others = model.n_columns - len(places)
    constants = np.r_[np.where(kept, 0, values), np.zeros(others)]
    matrix = _moved(model.signals.matrix, np.r_[places, n + np.arange(others)], n + others)
    ones, zeros = np.ones(len(places)), np.zeros(len(places))
    return replace(
        model,
        lower=lower,
        upper=upper,
        integer=integer,
        placements=tuple(
            Placement(p.network, places[p.inputs], p.formulas, p.copies) for p in model.placements
        ),
        signals=Affine(matrix, model.signals(constants)),
        trees=model.trees and model.trees.restated(places, ones, zeros, n),
    )


def with_rows(model: Model, rows: Array) -> Model:
    """The model with only these rows."""
    first = model.layout.rows.start
    signals = model.signals.rows(np.r_[np.arange(first), first + rows])
    return replace(
        model, signals=signals, row_lower=model.row_lower[rows], row_upper=model.row_upper[rows]
    )


def relinked(host: Host, linked: Sequence[Linked], signals: Affine | None = None) -> Model:
    """The host's model with other placements. Links that none of them gives are left out."""
    columns, end = np.r_[np.arange(host.n), np.full(host.width - host.n, -1)], host.n
    for placement, links in linked:
        end += sum(placement.network.sizes[1:])
        columns[links] = np.arange(end - len(links), end)
    signals = signals or host.signals
    return replace(
        host.model,
        placements=tuple(placement for placement, _ in linked),
        signals=Affine(_moved(signals.matrix, columns, end), signals.offset),
    )


def some_links(each: LinkedNetwork, chosen: Array | None = None) -> Linked:
    """A placement that gives only the links in the mask `chosen`, or by default all of them.

    With a mask, it reads only the inputs that those links depend on.
    """
    network, links = each.network, np.arange(each.links.start, each.links.stop)
    if chosen is None or (chosen.all() and (chosen @ each.reads).all()):
        return replace(each.placement, network=network), links
    kept = [np.zeros(size, dtype=bool) for size in network.sizes[:-1]] + [chosen]
    for _ in range(2):  # an operand's other readers add to what its layer must keep
        for source, layer in reversed(list(enumerate(network.layers, 1))):
            for operand in layer.operands:
                kept[source] = kept[operand] = kept[source] | kept[operand]
            for earlier, matrix in layer.terms:
                kept[earlier] = kept[earlier] | (kept[source] @ abs(matrix) > 0)
    kept[0] = chosen @ each.reads > 0
    copies = max(each.placement.copies * chosen.sum() // len(chosen), 1)
    part = pruned(select(network, kept))
    return Placement(part, each.inputs[kept[0]], each.placement.formulas, copies), links[chosen]


def _moved(matrix: sparse.csr_array, columns: Array, width: int) -> sparse.csr_array:
    """The matrix with column j added into ``columns[j]``, or dropped where that is -1."""
    new = columns[matrix.indices]
    entries = matrix.data * (new >= 0), np.maximum(new, 0), matrix.indptr.copy()
    moved = sparse.csr_array(entries, (matrix.shape[0], max(width, 1)))
    moved.sum_duplicates()
    moved.eliminate_zeros()
    return moved if width else moved[:, :0]
