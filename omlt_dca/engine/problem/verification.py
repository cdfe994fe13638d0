"""Check a point again: in the user's units, on the networks as they were given."""

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.incumbents import Answer


class Verifier:
    """Turns a candidate of `problem` into an answer to `original`, if it is feasible there."""

    def __init__(self, original: Model, problem: Problem) -> None:
        self.original, self.problem = original, problem
        self._magnitudes = abs(original.rows.matrix)

    def __call__(self, candidate: Candidate) -> Answer | None:
        model, scaled, units = self.original, self.problem.model, self.problem.units
        z = np.clip(units.unscaled(candidate.z), model.lower, model.upper)
        z = np.where(candidate.z <= scaled.lower, model.lower, z)
        z = np.where(candidate.z >= scaled.upper, model.upper, z)
        z = np.where(model.integer, np.rint(z), z) + 0.0
        columns = model.columns(z)
        signals = model.signals(columns)
        violations, objective = model.violations(signals), float(model.cost(signals))
        allowed = np.minimum(tolerances.FEASIBLE * units.rows, tolerances.ROW_ABSOLUTE)
        allowed += tolerances.ROW_SHARE * (self._magnitudes @ abs(columns) + abs(model.rows.offset))
        if (violations > allowed).any():
            allowed += tolerances.ROW_ROUNDING * (self._magnitudes @ model.column_sizes(z))
        if not ((violations <= allowed).all() and np.isfinite(objective)):
            return None
        return Answer(candidate, z, objective, float(violations.max(initial=0)))
