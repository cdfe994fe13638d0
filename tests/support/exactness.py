"""Judge the default solve of a generated model against its exact optimum."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt.neuralnet import ReluBigMFormulation
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus

from omlt_dca import ComplementarityReluFormulation
from tests.support.generated import exact_optimum, forward, generate

TOLERANCE = 1e-6
RIGHT = ("exact", "infeasible")
FAULTS = ("infeasible answer", "better than the optimum", "falsely infeasible")


def largest_miss(model: Any) -> float:
    """Of the user's rows, the bounds, the binaries and each network's forward pass."""
    misses = [-min(row.lslack(), row.uslack()) / model.unit for row in model.rows.values()]
    for variable in model.component_data_objects(pyo.Var):
        misses.append(variable.lb - variable.value if variable.has_lb() else 0)
        misses.append(variable.value - variable.ub if variable.has_ub() else 0)
        misses.append(abs(variable.value - round(variable.value)) * variable.is_integer())
    for block, layers in model.networks:
        inputs, outputs = (
            [v.value for v in side.values()] for side in (block.inputs, block.outputs)
        )
        misses.append(abs(forward(layers, np.array(inputs)) - outputs).max() / model.unit)
    return max(misses)


def verdict(seed: int) -> str:
    optimum = exact_optimum(generate(seed, ReluBigMFormulation))
    model = generate(seed, ComplementarityReluFormulation)
    results = SolverFactory("dca").solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    if results.solution_status is SolutionStatus.noSolution:
        return "infeasible" if optimum is None else "falsely infeasible"
    results.solution_loader.load_vars()
    if optimum is None or largest_miss(model) > TOLERANCE:
        return "infeasible answer"
    behind = model.goal.sense * (pyo.value(model.goal) - optimum) / max(model.unit, abs(optimum))
    if behind < -TOLERANCE:
        return "better than the optimum"
    return "exact" if behind <= TOLERANCE else "local"
