"""Judge any peer's point on the true network and the user's own rows."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from omlt_dca.compare.rules import Build
from omlt_dca.formulation import ComplementarityReluFormulation
from omlt_dca.formulation.scaling import add_scaling
from omlt_dca.formulation.steps import set_integer_domains
from omlt_dca.importers.solution_check import SOLVER_TOLERANCE
from omlt_dca.network.graph import Array
from omlt_dca.solver.read.columns import bounds_of
from omlt_dca.solver.read.survey import survey


class Outline(ComplementarityReluFormulation):
    """A block's inputs and outputs with nothing between them, which builds at once."""

    def build(self, block: Any) -> None:
        ends = add_scaling(block, self._template)
        for end in ends:
            end.rows.deactivate()
        set_integer_domains(self._template.definition, ends[0])
        block._outlined = self._template.definition


class Referee:
    """A point is the values of `decisions`: the networks' inputs and the user's variables."""

    def __init__(self, build: Build) -> None:
        self.model = model = build(Outline)
        if not hasattr(model, "block_data_objects"):
            raise ValueError(f"it returned {type(model).__name__}, and must return the model")
        self.blocks = [b for b in model.block_data_objects(active=True) if "_outlined" in vars(b)]
        if not self.blocks:
            raise ValueError("it must call block.build_formulation(formulation(network))")
        self.parts = survey(model)
        if self.parts.scopes:
            raise ValueError(
                "not every peer takes its disjunctions, logical constraints or SOS sets. Apply "
                "gdp.bigm before returning the model, and write SOS sets with binaries"
            )
        self.derived = [
            variable
            for block in self.blocks
            for group in (block.scaled_inputs, block.scaled_outputs, block.outputs)
            for variable in group.values()
        ]
        known = set(map(id, self.derived))
        variables = list(model.component_data_objects(pyo.Var, active=True))
        self.decisions = [variable for variable in variables if id(variable) not in known]
        self.bounds = {id(variable): bounds_of(variable) for variable in variables}

    def counterparts(self, model: Any) -> list[Any]:
        """The decisions, in a model that was built with another formulation."""
        return [pyo.ComponentUID(v).find_component_on(model) for v in self.decisions]

    def judge(self, values: Array) -> float | None:
        """The true objective, or None if the point is infeasible. NaN stands for "any value"."""
        if not all(map(self._decide, self.decisions, values.tolist())):
            return None
        try:
            for block in self.blocks:
                _forward(block)
            objective = self.parts.objective
            value = 0.0 if objective is None else float(pyo.value(objective))
            return value if math.isfinite(value) and self._feasible() else None
        except (ArithmeticError, ValueError):  # outside the domain of one of the user's functions
            return None

    def point(self) -> dict[str, float]:
        """The point that was judged last."""
        return {variable.name: variable.value for variable in self.decisions}

    def _decide(self, variable: Any, value: float) -> bool:
        """Move a value that is off by a solver's tolerance onto its domain."""
        lower, upper = self.bounds[id(variable)]
        exact = min(max(0.0 if math.isnan(value) else value, lower), upper)
        if variable.is_integer() and math.isfinite(exact):
            exact = round(exact)
        variable.set_value(exact, skip_validation=True)
        return _within(exact, lower, upper) and (math.isnan(value) or _within(value, exact, exact))

    def _feasible(self) -> bool:
        for row in self.parts.rows:
            if not _within(pyo.value(row.body), row.lb, row.ub):
                return False
        for pair in self.parts.pairs:
            x, g = pyo.value(pair.x), pyo.value(pair.g)
            if not _within(min(max(x - g, pair.lower), pair.upper), x, x):
                return False
        return all(_within(v.value, *self.bounds[id(v)]) for v in self.derived)


def _forward(block: Any) -> None:
    for key, row in block.scale_input.items():
        block.scaled_inputs[key].set_value(pyo.value(row.expr.args[1]), skip_validation=True)
    inputs = np.array([variable.value for variable in block.scaled_inputs.values()])
    outputs = block._outlined.network.forward(inputs).tolist()
    for variable, value in zip(block.scaled_outputs.values(), outputs, strict=True):
        variable.set_value(value, skip_validation=True)
    for key, row in block.scale_output.items():
        block.outputs[key].set_value(pyo.value(row.expr.args[1]), skip_validation=True)


def _within(value: float, lower: float | None, upper: float | None) -> bool:
    slack = SOLVER_TOLERANCE * max(1.0, abs(value))
    return (lower is None or value + slack >= lower) and (upper is None or value - slack <= upper)
