"""Check a point in the user's units, on a model and its networks as they were given."""

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.incumbents import Answer, Incumbent
from omlt_dca.network.graph import Array, Matrix


def checked(model: Model, z: Array) -> Answer | None:
    """The point with its objective, or None if it is not feasible."""
    z = model.with_tree_outputs(z)
    within = (model.lower <= z) & (z <= model.upper) & ((z == np.rint(z)) | ~model.integer)
    if not within.all() or (model.trees and (model.with_tree_outputs(z) != z).any()):
        return None
    objective, violations, missed = measure(model, z)
    good = np.isfinite(objective) and not missed.any()
    return Answer(z, objective, float(violations.max(initial=0))) if good else None


def measure(model: Model, z: Array, allowed: Array | float = np.inf) -> tuple[float, Array, Array]:
    """The objective, each row's violation, and a mask of the rows whose violation counts.

    Beside rounding, a row may miss by what is `allowed`, up to `tolerances.ROW_ABSOLUTE`.
    """
    columns, magnitudes = model.columns(z), model.magnitudes
    signals, continuous = model.signals(columns), np.ones(len(columns), dtype=bool)
    continuous[: len(z)] = ~model.integer
    violations, sizes = model.violations(signals), abs(columns) * continuous
    for placement, layers in (
        zip(model.placements, model.layer_columns, strict=True) if violations.any() else ()
    ):
        if placement.formulas:  # a column that sums a row's nonlinear terms has their size
            terms = placement.network.layers[-1].terms
            sizes[layers[-1]] = sum(abs(m) @ abs(columns[layers[s - 1]]) for s, m in terms)
    constants = magnitudes @ (abs(columns) * ~continuous) + abs(model.rows.offset)
    left = violations - tolerances.ROW_CONSTANTS * constants
    left -= tolerances.ROW_SHARE * (magnitudes @ sizes)
    if (left > allowed).any():
        inner = model.column_sizes(z) * continuous
        allowed = allowed + tolerances.ROW_ROUNDING * (magnitudes @ inner)
    missed = ~((left <= np.minimum(allowed, tolerances.ROW_ABSOLUTE)) | (violations == 0))
    return float(model.cost(signals)), violations, missed


class Verifier:
    """Turns a candidate of `problem` into an answer to `original`, if it is feasible there.

    `problem` is `presolved` in scaled units. Its first variables and rows are those of `original`.
    `shares` (variables x rows) has the rows behind each lower bound that the user did not write.
    `rejected` is the best point that passed in scaled units and failed in the user's.
    """

    def __init__(
        self,
        original: Model,
        presolved: Model,
        problem: Problem,
        shares: Matrix | None,
        duals: bool,
    ) -> None:
        self._shares, self._wants_duals = shares, duals
        self.original, self.presolved, self.problem = original, presolved, problem
        self.rejected: Incumbent | None = None

    def __call__(self, candidate: Candidate) -> Incumbent | None:
        model, units, (claimed, within) = (
            self.original,
            self.problem.units,
            self._point(candidate.z),
        )
        z, allowed = model.with_tree_outputs(claimed), tolerances.FEASIBLE * units.rows
        objective, violations, missed = measure(model, z, allowed[: len(model.row_lower)])
        moved = abs(z - claimed) > tolerances.FEASIBLE * (units.variables[: len(z)] + abs(z))
        if not np.isfinite(objective) or moved.any():
            return None
        priced = self._wants_duals and candidate.multipliers is not None
        duals = self._duals(candidate, model.signals(model.columns(z))) if priced else (None, None)
        violation = float(violations.max(initial=0))
        answer = Incumbent(z, objective, violation, candidate.grade, *duals, candidate=candidate)
        if within and not missed.any():
            return answer
        if self.rejected is None or objective < self.rejected.objective:
            self.rejected = answer
        return None

    def _point(self, z: Array) -> tuple[Array, bool]:
        """The user's variables: exactly on their bounds where they touch them, and exactly whole.

        Also whether they lie within the bounds, of which `problem` may leave out the far ones.
        """
        model, scaled, units = self.presolved, self.problem.model, self.problem.units
        free = np.where(z <= scaled.lower, model.lower, units.unscaled(z))
        free = np.where(z >= scaled.upper, model.upper, free)
        held = np.clip(free, model.lower, model.upper)
        within = abs(free - held) <= tolerances.FEASIBLE * (units.variables + abs(held))
        whole = np.where(model.integer, np.rint(held), held) + 0.0
        return whole[: self.original.n_variables], bool(within.all())

    def _duals(self, candidate: Candidate, signals: Array) -> tuple[Array, Array]:
        """The multipliers and the reduced costs of the rows and the variables as written."""
        model, units = self.original, self.problem.units
        n, m = model.n_variables, len(model.row_lower)
        multipliers = (units.cost * np.asarray(candidate.multipliers) / units.rows)[:m]
        reduced = (units.cost * np.asarray(candidate.reduced) / units.variables)[:n]
        if self._shares is not None:
            moved = np.maximum(reduced, 0) * (np.diff(self._shares.indptr) > 0)
            multipliers, reduced = multipliers + moved @ self._shares, reduced - moved
        if model.integer.any():  # presolve may have changed their coefficients
            padded = np.r_[multipliers, np.zeros(len(units.rows) - m)]
            reduced += (padded @ self.presolved.rows.matrix)[:n]
            reduced -= (multipliers @ model.rows.matrix)[:n]
        # The engine takes a variable with equal bounds for a constant, so price it here.
        if (pinned := (self.presolved.lower == self.presolved.upper)[:n]).any():
            seed = model.layout.lagrangian_seed(signals, multipliers)
            reduced[pinned] = (seed @ model.signals.matrix)[:n][pinned]
            for placement in model.placements:
                reduced[placement.inputs[pinned[placement.inputs]]] = np.nan  # a kink may sit there
        return multipliers, reduced
