"""Project a batch onto a box and onto rows that share no variable, such as totals."""

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.search.settings import GRADIENT
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import SMALL_MATRIX, squared_row_norms


class Projection:
    """Works on the free variables. `rows` are the model's rows that it keeps."""

    def __init__(self, problem: Problem, skipped: Array) -> None:
        model, free = problem.model, np.array(problem.order.free, dtype=int)
        copies = _copies(problem)
        known = np.zeros(model.n_columns, dtype=bool)
        known[: model.n_variables] = np.diff(copies.matrix.indptr) > 0
        usable = np.setdiff1d(np.flatnonzero(abs(model.rows.matrix) @ ~known == 0), skipped)
        host = model.rows.matrix[usable][:, : model.n_variables]
        matrix, offset = (host @ copies.matrix).tocsr(), host @ copies.offset
        taken, chosen = np.zeros(len(free), dtype=bool), []
        ranged = model.row_lower[usable] < model.row_upper[usable]
        sizes = np.where(
            squared_row_norms(matrix) > GRADIENT.projection_tolerance**2, np.diff(matrix.indptr), 0
        )
        for row in np.lexsort((-sizes, ranged)):
            members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            if sizes[row] > 1 and not taken[members].any():
                taken[members] = True
                chosen.append(row)
        self.rows = usable[chosen]
        offset = offset[chosen] + model.rows.offset[self.rows]
        self.row_lower, self.row_upper, self.lower, self.upper = (
            np.clip(part, -1e30, 1e30).astype(np.float32)[:, None]
            for part in (
                model.row_lower[self.rows] - offset,
                model.row_upper[self.rows] - offset,
                problem.box[0][free],
                problem.box[1][free],
            )
        )
        matrix = matrix[chosen].astype(np.float32)
        self.matrix = matrix.toarray() if len(chosen) * len(free) <= SMALL_MATRIX else matrix
        self.squared, self.transpose = self.matrix * self.matrix, self.matrix.T
        self.inverse_norms = (self.row_lower == self.row_upper) / self.squared.sum(axis=1)[:, None]

    def tangent(self, gradient: Array) -> Array:
        """Drop the part of a gradient that the equalities would cancel: it only shortens steps."""
        if not len(self.rows):
            return gradient
        return gradient - self.transpose @ (self.inverse_norms * (self.matrix @ gradient))

    def __call__(
        self, x: Array, metric: Array, shifts: Array, cold: bool = False
    ) -> tuple[Array, Array, Array | float]:
        """Find ``clip(x - metric * rows' shifts)`` that meets the rows, from a guess of `shifts`.

        `metric` is the step length of each variable. In any other metric, a point where the
        steps stop would not be stationary. Returns the points, `shifts`, and what they still miss.
        """
        if not len(self.rows):
            return np.minimum(np.maximum(x, self.lower), self.upper), shifts, 0.0
        steepest = self.squared @ metric + np.float32(1e-20)
        below, above = np.full_like(shifts, -np.inf), np.full_like(shifts, np.inf)
        for _ in range(GRADIENT.projection_steps * (4 if cold else 1)):
            moved = x - metric * (self.transpose @ shifts)
            point = np.minimum(np.maximum(moved, self.lower), self.upper)
            value = self.matrix @ point
            wanted = value + steepest * shifts
            target = np.minimum(np.maximum(wanted, self.row_lower), self.row_upper)
            excess = value - target
            unmet = abs(excess) > GRADIENT.projection_tolerance
            if not unmet.any():
                break
            slope = np.maximum(self.squared @ (metric * (point == moved)), steepest / 64)
            step = shifts + excess / np.where(target == wanted, steepest, slope)
            below, above = np.where(excess > 0, shifts, below), np.where(excess < 0, shifts, above)
            with np.errstate(invalid="ignore"):
                step = np.where((step > below) & (step < above), step, (below + above) / 2)
            shifts = np.where(unmet & np.isfinite(step), step, shifts)
        return point, shifts, abs(excess).sum(axis=0)


def _copies(problem: Problem) -> Affine:
    """Each variable that is a multiple of one free variable plus a constant, as that map."""
    model, free = problem.model, problem.order.free
    forms = {variable: (place, 1.0, 0.0) for place, variable in enumerate(free)}
    rows = model.rows.matrix
    for step in problem.order.steps:
        for row, variable in [] if isinstance(step, int) else step:
            span = slice(rows.indptr[row], rows.indptr[row + 1])
            weights = dict(zip(rows.indices[span].tolist(), rows.data[span].tolist(), strict=True))
            pivot = weights.pop(variable)
            if len(weights) == 1 and (other := next(iter(weights))) in forms:
                place, factor, offset = forms[other]
                rest = model.row_lower[row] - model.rows.offset[row] - weights[other] * offset
                forms[variable] = (place, -weights[other] * factor / pivot, rest / pivot)
    variables = np.array(list(forms), dtype=int)
    places, factors, constants = np.array(list(forms.values())).reshape(-1, 3).T
    offsets = np.zeros(model.n_variables)
    offsets[variables] = constants
    shape = (model.n_variables, len(free))
    return Affine(sparse.csr_array((factors, (variables, places.astype(int))), shape), offsets)
