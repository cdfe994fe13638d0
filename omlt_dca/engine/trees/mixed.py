"""MILPs over the trees of a model without networks: over all of them, or within a box."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.mixed import solve_mixed
from omlt_dca.engine.backends.program import Program, Status
from omlt_dca.engine.problem.implied_bounds import Box
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.trees.model import TreeModel
from omlt_dca.engine.trees.settings import TREES
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import scale_columns, scale_rows

BISECTIONS = 8


@dataclass(frozen=True)
class CellChoice:
    """A MILP's verdict. `z` lies in the cell that it chose, and `bound` is in the user's units."""

    status: Status
    z: Array | None
    bound: float


@dataclass(frozen=True)
class TreeMilp:
    """`box` is finite. Its widths and `cost_unit` scale the programs for HiGHS."""

    box: Box
    cost_unit: float
    context: Context

    def solve(
        self, model: TreeModel, start: Array | None, gap: float, nodes: int | None, margins: bool
    ) -> CellChoice:
        host = model.host
        box = np.maximum(self.box[0], host.lower), np.minimum(self.box[1], host.upper)
        expanded = model.expansion(box, margins)
        program, units, origin, constant = self._scaled(expanded, box)
        guess = None if start is None else (model.extended(start) - origin) / units
        found = solve_mixed(
            program,
            expanded.integer,
            self.context.share(TREES.time_share),
            guess,
            gap / self.cost_unit,
            nodes,
        )
        z = None if found.x is None else model.into_chosen_cell(found.x * units + origin)
        return CellChoice(found.status, z, found.bound * self.cost_unit + constant)

    def nearest(self, host: Model, rows: Array, z: Array) -> Array | None:
        """A point of the box that meets these linear rows. What they do not read stays as in z."""
        n, z = host.n_variables, np.where(host.integer, np.rint(z), z)
        matrix, offset = host.rows.matrix[rows][:, :n], host.rows.offset[rows]
        signals = Affine(sparse.vstack([np.zeros((1, n)), matrix], "csr"), np.r_[0, offset])
        plain = Model(
            *self.box, host.integer, (), signals, 0, host.row_lower[rows], host.row_upper[rows]
        )
        if not plain.violations(signals(z)).any():
            return z
        program, units, origin, _ = self._scaled(plain, self.box)
        found = solve_mixed(program, host.integer, self.context).x
        if found is None:
            return None
        found = np.clip(found * units + origin, *self.box)
        return np.where(
            abs(matrix).sum(axis=0) > 0, np.where(host.integer, np.rint(found), found), z
        )

    def _scaled(self, model: Model, box: Box) -> tuple[Program, Array, Array, float]:
        """The program in x, where z = units * x + origin; and the constant that its cost lacks."""
        added = 0, model.n_variables - len(box[0])
        width = np.pad(box[1] - box[0], added)
        units = np.where(model.integer | (width == 0), 1, width)
        origin = np.where(model.integer, 0, np.pad(np.clip(0, *box), added))
        matrix, offset = scale_columns(model.signals.matrix, units), model.signals(origin)
        layout, root = model.layout, np.sqrt(self.cost_unit)
        rows, squares = matrix[layout.rows], None
        sizes = abs(rows).max(axis=1).toarray().ravel() if rows.shape[0] else np.zeros(0)
        sizes[sizes == 0] = 1
        if model.n_residuals:
            squares = Affine(matrix[layout.residuals] / root, offset[layout.residuals] / root)
        program = Program(
            model.linear_cost * units / self.cost_unit,
            scale_rows(rows, 1 / sizes),
            (model.row_lower - offset[layout.rows]) / sizes,
            (model.row_upper - offset[layout.rows]) / sizes,
            (model.lower - origin) / units,
            (model.upper - origin) / units,
            squares,
        )
        return program, units, origin, float(offset[layout.cost])


def box_around(model: TreeModel, z: Array, most_splits: int, rng: np.random.Generator) -> TreeModel:
    """The model in a box of random proportions around z, as large as `most_splits` allows."""
    host, cuts = model.host, model.ensemble.cuts
    shares = dict(zip(cuts, np.exp(rng.normal(0, rng.uniform(0.5, 4), len(cuts))), strict=True))

    def within(scale: float) -> TreeModel:
        lower, upper = host.lower.copy(), host.upper.copy()
        for f, own in cuts.items():
            place, reach = np.searchsorted(own, z[f]), int(min(scale * shares[f], 1) * len(own))
            if place - reach > 0:
                lower[f] = max(lower[f], np.nextafter(own[place - reach - 1], np.inf))
            if place + reach < len(own):
                upper[f] = min(upper[f], own[place + reach])
        whole = host.integer
        return model.within(
            np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)
        )

    low, high = -np.log(max(shares.values())) - 6, -np.log(min(shares.values()))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        fits = len(within(np.exp(middle)).ensemble.splits) <= most_splits
        low, high = (middle, high) if fits else (low, middle)
    return within(np.exp(low))
