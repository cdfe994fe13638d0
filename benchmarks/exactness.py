"""How often the default options reach the exact optimum of small generated models."""

from collections import Counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt.neuralnet import ReluBigMFormulation
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus

from benchmarks.report import publish, table
from benchmarks.seeds import verdicts
from omlt_dca import ComplementarityReluFormulation
from tests.support.generated import KINDS, exact_optimum, forward, generate, kind_of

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


def main() -> None:
    counts: dict[str, Counter] = {kind: Counter() for kind in (*KINDS, "all")}
    for seed, found in verdicts(verdict, __doc__, models=2000, first=10_000):
        for kind in (kind_of(seed), "all"):
            counts[kind][found] += 1
        if found not in RIGHT:
            print(f"seed {seed} ({kind_of(seed)}): {found}", flush=True)
    header = ["Kind", "Models", "Exact optimum", "Rightly infeasible", "Local only", "Faults"]
    rows = [
        [kind, c.total(), c["exact"], c["infeasible"], c["local"], sum(c[f] for f in FAULTS)]
        for kind, c in counts.items()
    ]
    publish("exactness", table(header, rows))


if __name__ == "__main__":
    main()
