"""A model in which trees define some of the variables, and the plain models that derive from it.

In the *host*, the trees' outputs are variables like any other. A *cell* is a box in which no test
changes, so there the outputs are constants. The *expansion* has the trees as mixed-integer rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import picks, widened
from omlt_dca.engine.problem.implied_bounds import Box, Propagator, column_bounds, same_box
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.tree_rows import TreeRows, cell_end
from omlt_dca.network.trees import Ensemble

OPEN_REACH = 10  # how far from its start a variable without bounds is searched, in its own size
PROPAGATION_ROUNDS = 8  # bounds reach a computed feature through copies and a network


@dataclass(frozen=True)
class PlacedCategory:
    """The variable takes one of `values`, and that value's indicator is 1."""

    variable: int
    values: Array
    indicators: Array


@dataclass(frozen=True)
class TreeModel:
    """``z[outputs] = ensemble(z)``, besides all that the host says."""

    host: Model
    ensemble: Ensemble
    outputs: Array
    categories: tuple[PlacedCategory, ...] = ()

    def within(self, lower: Array, upper: Array) -> "TreeModel":
        """With other bounds on the variables, and only the tests that those leave open."""
        host = replace(self.host, lower=lower, upper=upper)
        ensemble = self.ensemble.restricted(lower, upper).on_integers(host.integer)
        return replace(self, host=host, ensemble=ensemble)

    def implied_box(self) -> Box:
        """Bounds that follow from the rows, the networks and the leaves. They may cross."""
        host = self.host
        box = host.lower.copy(), host.upper.copy()
        low, high = self.ensemble.output_bounds
        np.maximum.at(box[0], self.outputs, low)
        np.minimum.at(box[1], self.outputs, high)
        rows = Propagator(host.rows, host.row_lower, host.row_upper)
        for _ in range(PROPAGATION_ROUNDS):
            with np.errstate(all="ignore"):
                before, box = box, rows.tighten(column_bounds(host, box), host.integer)
            if not (box[0] <= box[1]).all():
                return before
            if same_box(before, box):
                break
        return box

    def working_box(self, implied: Box, start: Array) -> Box:
        """A finite part of the implied box, with some of every cell in it."""
        centre = np.clip(np.nan_to_num(start), *implied)
        low, high = (centre + side * OPEN_REACH * (1 + abs(centre)) for side in (-1, 1))
        for feature, cuts in self.ensemble.cuts.items():
            reach = 1 + np.ptp(cuts) if self.host.integer[feature] else np.ptp(cuts) or 1
            low[feature], high[feature] = np.floor(cuts[0] - reach), np.ceil(cuts[-1] + reach)
        closed = (abs(np.array(implied)) < tolerances.INFINITE_BOUND) & ~self.idle
        low, high = np.where(closed, implied, np.clip([np.floor(low), np.ceil(high)], *implied))
        return low, high

    @cached_property
    def idle(self) -> Array:
        """A mask of the features that nothing but the trees reads."""
        host, idle = self.host, np.zeros(self.host.n_columns, bool)
        idle[list(self.ensemble.cuts)] = True
        for read in (host.signals.matrix.indices, *(_read(p) for p in host.placements)):
            idle[read] = False
        return idle[: host.n_variables]

    def cell(self, z: Array, implied: Box) -> Box:
        """The widest box around z in which every tree reaches the same leaf, less the margins.

        A margin gives way where it would leave none of the implied box, as for a fixed input.
        """
        ensemble, host = self.ensemble, self.host
        nodes = ensemble.splits[ensemble.reached(z)[ensemble.splits]]
        tested, cut = ensemble.feature[nodes], ensemble.cut[nodes]
        low, high, left = np.full(len(z), -np.inf), np.full(len(z), np.inf), z[tested] <= cut
        np.minimum.at(high, tested[left], cut[left])
        np.maximum.at(low, tested[~left], np.nextafter(cut[~left], np.inf))
        margin = np.minimum(ensemble.margin, (high - low) / 4)
        low = np.where(host.integer, np.ceil(low), low + margin)
        high = np.where(host.integer, np.floor(high), high - margin)
        low, high = np.minimum(low, implied[1]), np.maximum(high, implied[0])
        return np.clip(low, host.lower, host.upper), np.clip(high, host.lower, host.upper)

    def expansion(self, box: Box, margins: bool) -> tuple[Model, TreeRows]:
        """The trees' own variables follow the host's. `box` bounds the features, and is finite.

        Without `margins`, cells include their borders: no point is lost, so a bound is a bound.
        """
        host, own = self.host, TreeRows(self.ensemble)
        n, width = host.n_variables, host.n_variables + own.n_columns
        (logic, floor, ceiling), (sums, constant) = own.logic, own.outputs
        blocks = [
            sparse.hstack([sparse.csr_array((own.n_rows, n)), logic]),
            sparse.hstack([picks(self.outputs, n), -sums]),
        ]
        floors, ceilings = [host.row_lower, floor, constant], [host.row_upper, ceiling, constant]
        for feature, span in own.binaries.items():
            ends = self._cell_ends(feature, box, margins)
            (low_weights, low), (high_weights, high) = map(cell_end, ends)
            columns = np.tile(np.r_[feature, n + np.arange(span.start, span.stop)], 2)
            entries = np.r_[1, -low_weights, 1, -high_weights]
            blocks.append(
                sparse.csr_array((entries, columns, np.arange(3) * (len(columns) // 2)), (2, width))
            )
            floors.append([low, -np.inf]), ceilings.append([np.inf, high])  # type: ignore[func-returns-value]
        old, total = host.signals.matrix, host.n_columns + own.n_columns
        moved = sparse.hstack([widened(old[:, :n], width), old[:, n:]])
        matrix = sparse.vstack([moved, *(widened(block, total) for block in blocks)], "csr")
        matrix.eliminate_zeros()
        offset = np.pad(host.signals.offset, (0, matrix.shape[0] - old.shape[0]))
        expanded = replace(
            host,
            lower=np.pad(host.lower, (0, own.n_columns)),
            upper=np.r_[host.upper, np.ones(own.n_columns)],
            integer=np.r_[host.integer, np.arange(own.n_columns) < own.n_binaries],
            signals=Affine(matrix, offset),
            row_lower=np.concatenate(floors),
            row_upper=np.concatenate(ceilings),
        )
        return expanded, own

    def into_chosen_cell(self, x: Array, own: TreeRows) -> Array:
        """The host's part of a point of the expansion, moved into the cell that it chose."""
        z, below = x[: self.host.n_variables].copy(), x[self.host.n_variables :] > 0.5
        for feature, span in own.binaries.items():
            cuts, place = np.r_[-np.inf, own.ensemble.cuts[feature], np.inf], (~below[span]).sum()
            z[feature] = np.clip(z[feature], np.nextafter(cuts[place], np.inf), cuts[place + 1])
        return np.where(self.host.integer, np.rint(z), z)

    def _cell_ends(self, feature: int, box: Box, margins: bool) -> tuple[Array, Array]:
        cuts = self.ensemble.cuts[feature]
        low, high = np.r_[box[0][feature], cuts], np.r_[cuts, box[1][feature]]
        if self.host.integer[feature]:
            return np.ceil(low), np.floor(high)
        margin = np.clip((high - low) / 4, 0, margins * self.ensemble.margin[feature])
        return low + np.r_[0, margin[1:]], high - np.r_[margin[:-1], 0]


def _read(placement: Placement) -> Array:
    """The inputs that have a weight."""
    matrices = (m for layer in placement.network.layers for s, m in layer.terms if s == 0)
    weights = sum((np.ones(m.shape[0]) @ abs(m) for m in matrices), np.zeros(len(placement.inputs)))
    return placement.inputs[weights > 0]


def without_affine_networks(model: Model) -> Model:
    """The same model, with each network that has no activation multiplied out into the signals."""
    n, kept, blocks, offsets = model.n_variables, [], [], [np.zeros(model.n_variables)]
    sizes = [sum(placement.network.sizes[1:]) for placement in model.placements]
    affine = [p.network.piecewise_linear and not p.network.n_neurons for p in model.placements]
    width, start = n + sum(size for size, a in zip(sizes, affine, strict=True) if not a), n
    for placement, size, folded in zip(model.placements, sizes, affine, strict=True):
        if folded:
            count = placement.network.n_inputs
            values = np.vstack(placement.network.trace(np.eye(count, count + 1))[1][1:])
            slopes = sparse.csr_array(values[:, :-1] - values[:, -1:])
            blocks.append(slopes @ picks(placement.inputs, width))
            offsets.append(values[:, -1])
        else:
            kept.append(placement)
            blocks.append(sparse.eye_array(size, width, k=start))
            offsets.append(np.zeros(size))
            start += size
    columns, signals = sparse.vstack([sparse.eye_array(n, width), *blocks], "csr"), model.signals
    folded_signals = Affine(signals.matrix @ columns, signals(np.concatenate(offsets)))
    return replace(model, placements=tuple(kept), signals=folded_signals)
