"""Add a model's tree ensembles to a linear program, as mixed-integer rows within a box."""

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import Program, picks, widened
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.network.graph import Array, Box
from omlt_dca.network.tree_rows import TreeRows


class TreeProgram:
    """`program` begins with the problem's variables. The trees' binaries and flows come last.

    Without `margins`, cells include their borders: no point is lost, so a bound is a bound.
    `slacks` are two columns for each output, by which it may lie below and above the trees' sum.

    Attributes:
        complete: Whether it holds every point of the box. A feature without bounds is given some.
    """

    def __init__(
        self,
        problem: Problem,
        program: Program,
        integer: Array,
        margins: bool,
        slacks: Array | None = None,
    ) -> None:
        model, self.n, self.width = problem.model, problem.model.n_variables, len(program.cost)
        self.program, self.integer, self.complete, self.rows = program, integer, True, None
        if model.trees is None:
            return
        lower, upper = program.lower[: self.n], program.upper[: self.n]
        box = np.fmax(lower, problem.box[0]), np.fmin(upper, problem.box[1])
        far = model.features & ~np.isfinite(box)
        self.complete = not (far & ~problem.idle).any()
        box = tuple(np.where(far | problem.idle, np.clip(problem.working, *box), box))
        trees = model.trees.within(box, model.integer)
        self.rows = own = TreeRows(trees.ensemble)
        (logic, floor, ceiling), (sums, constant) = own.logic, own.outputs
        outputs, constant = picks(trees.outputs, self.width), constant + trees.offset
        if slacks is not None:
            outputs = outputs + picks(slacks[0], self.width) - picks(slacks[1], self.width)
        features, ends, low, high = self._cell_rows(box, margins, model.integer)
        rows = sparse.block_array([[None, logic], [outputs, -sums], [features, ends]], format="csr")
        rows.eliminate_zeros()
        wider = program.plus_columns(np.zeros(own.n_columns), 0, 1)
        self.program = wider.plus_rows(
            rows, np.r_[floor, constant, low], np.r_[ceiling, constant, high]
        )
        self.integer = np.r_[integer, np.arange(own.n_columns) < own.n_binaries]

    def extended(self, x: Array) -> Array:
        """A point of the program without trees, as one of `program`."""
        return x if self.rows is None else np.r_[x, self.rows.values(x)]

    def in_chosen_cell(self, x: Array) -> Array:
        """A point of `program` as one of the program without trees, in the cell that it chose."""
        own, point = self.rows, np.where(self.integer, np.rint(x), x)[: self.width]
        if own is not None:
            below, tested = x[self.width :][: own.n_binaries] > 0.5, own.features_of_binaries
            cuts = np.concatenate([[], *own.ensemble.cuts.values()])
            np.minimum.at(point, tested[below], cuts[below])
            np.maximum.at(point, tested[~below], np.nextafter(cuts[~below], np.inf))
        return point

    def _cell_rows(self, box: Box, margins: bool, integer: Array) -> tuple:
        """Two rows for each feature, which hold it within the cell that its binaries choose.

        Returns their entries on the features and on the trees' columns, and their sides.
        """
        assert self.rows is not None
        own, feature = self.rows, self.rows.features_of_binaries
        cuts = np.concatenate([[], *own.ensemble.cuts.values()])
        tested, row = np.unique(feature, return_inverse=True)
        first, last = np.diff(feature, prepend=-1) > 0, np.diff(feature, append=self.n) > 0
        before = np.where(first, box[0][feature], np.roll(cuts, 1))
        after = np.where(last, box[1][feature], np.roll(cuts, -1))
        margin = margins * own.ensemble.margin[feature]
        # Where the cell below each cut ends, and where the one above it starts.
        whole = integer[feature]
        end = np.where(whole, np.floor(cuts), cuts - np.clip((cuts - before) / 4, 0, margin))
        start = np.where(whole, np.ceil(cuts), cuts + np.clip((after - cuts) / 4, 0, margin))
        steps = (
            start - np.where(first, before, np.roll(start, 1)),
            np.where(last, after, np.roll(end, -1)) - end,
        )
        shape, endless = (len(tested), own.n_binaries), np.full(len(tested), np.inf)
        ends = [sparse.csr_array((step, (row, np.arange(len(row)))), shape) for step in steps]
        return (
            picks(np.tile(tested, 2), self.width),
            widened(sparse.vstack(ends), own.n_columns),
            np.r_[start[last], -endless],
            np.r_[endless, after[last]],
        )
