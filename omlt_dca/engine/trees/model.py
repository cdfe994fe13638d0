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
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.trees.folding import read_inputs, with_tables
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

    @cached_property
    def rows(self) -> TreeRows:
        return TreeRows(self.ensemble)

    @cached_property
    def linear(self) -> bool:
        """Whether the expansion has no networks, so that a MILP can solve it."""
        if not self.host.placements:
            return True
        fixed = np.flatnonzero(self.host.lower == self.host.upper)
        read = np.concatenate([read_inputs(each) for each in self.host.placements])
        if not np.isin(read, np.r_[self.outputs, fixed]).all():
            return False
        return not self.expansion((np.zeros(len(self.idle)),) * 2, margins=False).placements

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
        """A mask of the variables that nothing reads, unless the trees do."""
        host, idle = self.host, np.ones(self.host.n_columns, bool)
        for read in (
            self.outputs,
            host.signals.matrix.indices,
            *(read_inputs(p) for p in host.placements),
        ):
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

    def expansion(self, box: Box, margins: bool) -> Model:
        """The trees' own variables follow the host's. `box` bounds the features, and is finite.

        Without `margins`, cells include their borders: no point is lost, so a bound is a bound.
        """
        host, own = self.host, self.rows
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
            floors.append(np.array([low, -np.inf]))
            ceilings.append(np.array([np.inf, high]))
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
        return with_tables(expanded, self.outputs, own)

    def extended(self, z: Array) -> Array:
        """A point of the host as one of the expansion."""
        return np.r_[z, self.rows.values(z)]

    def into_chosen_cell(self, x: Array) -> Array:
        """The host's part of a point of the expansion, moved into the cell that it chose."""
        z, below = x[: self.host.n_variables].copy(), x[self.host.n_variables :] > 0.5
        for feature, span in self.rows.binaries.items():
            cuts, place = np.r_[-np.inf, self.ensemble.cuts[feature], np.inf], (~below[span]).sum()
            z[feature] = np.clip(z[feature], np.nextafter(cuts[place], np.inf), cuts[place + 1])
        return np.where(self.host.integer, np.rint(z), z)

    def _cell_ends(self, feature: int, box: Box, margins: bool) -> tuple[Array, Array]:
        cuts = self.ensemble.cuts[feature]
        low, high = np.r_[box[0][feature], cuts], np.r_[cuts, box[1][feature]]
        if self.host.integer[feature]:
            return np.ceil(low), np.floor(high)
        margin = np.clip((high - low) / 4, 0, margins * self.ensemble.margin[feature])
        return low + np.r_[0, margin[1:]], high - np.r_[margin[:-1], 0]
