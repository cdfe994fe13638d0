"""Check a point again: in the user's units, on the model and the networks as they were given."""

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.incumbents import Answer
from omlt_dca.network.graph import Array, Matrix


class Verifier:
    """Turns a candidate of `problem` into an answer to `original`, if it is feasible there.

    `problem` is `presolved` in scaled units. Its first variables and rows are those of `original`.
    `shares` (variables x rows) has the rows behind each lower bound that the user did not write.
    `rejected` is the best point that passed in scaled units and failed in the user's.
    """

    def __init__(
        self, original: Model, presolved: Model, problem: Problem, shares: Matrix | None
    ) -> None:
        self._shares = shares
        self.original, self.presolved, self.problem = original, presolved, problem
        self.rejected: Answer | None = None
        self._magnitudes = abs(original.rows.matrix)
        self._continuous = np.ones(original.n_columns, dtype=bool)
        self._continuous[: original.n_variables] = ~original.integer

    def __call__(self, candidate: Candidate) -> Answer | None:
        model, (z, within_bounds) = self.original, self._point(candidate.z)
        columns = model.columns(z)
        signals = model.signals(columns)
        violations, objective = model.violations(signals), float(model.cost(signals))
        if not np.isfinite(objective):
            return None
        duals = () if candidate.multipliers is None else self._duals(candidate, signals)
        answer = Answer(candidate, z, objective, float(violations.max(initial=0)), *duals)
        if within_bounds and self._rows_hold(violations, columns):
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

    def _rows_hold(self, violations: Array, columns: Array) -> bool:
        model, sizes, continuous = self.original, abs(columns), self._continuous
        constants = self._magnitudes @ (sizes * ~continuous) + abs(model.rows.offset)
        left = violations - tolerances.ROW_CONSTANTS * constants
        left -= tolerances.ROW_SHARE * (self._magnitudes @ self._terms(columns))
        allowed = tolerances.FEASIBLE * self.problem.units.rows[: len(violations)]
        if (left > allowed).any():
            inner = model.column_sizes(columns[: model.n_variables]) * continuous
            allowed = allowed + tolerances.ROW_ROUNDING * (self._magnitudes @ inner)
        return bool((left <= np.minimum(allowed, tolerances.ROW_ABSOLUTE)).all())

    def _terms(self, columns: Array) -> Array:
        """The size of each continuous column. One that sums a row's nonlinear terms has theirs."""
        model, sizes = self.original, abs(columns) * self._continuous
        for placement, layers in zip(model.placements, model.layer_columns, strict=True):
            if placement.formulas:
                terms = placement.network.layers[-1].terms
                sizes[layers[-1]] = sum(abs(m) @ abs(columns[layers[s - 1]]) for s, m in terms)
        return sizes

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
