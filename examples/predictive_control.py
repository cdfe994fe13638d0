"""Model-predictive control of two tanks in series, with a learned model and a block per step."""

import time
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from training import fit

from omlt_dca import ComplementarityReluFormulation, load_onnx

HORIZON, MOVES, TARGET = 24, 12, 0.6


def plant(levels: np.ndarray, pump: np.ndarray) -> np.ndarray:
    """How the two levels change in one step, by Torricelli's law."""
    upper, lower = np.sqrt(levels.T)
    return np.stack([0.5 * pump - 0.4 * upper, 0.4 * upper - 0.4 * lower], axis=-1)


samples = np.random.default_rng(0).uniform(0, 1, (2000, 3))
dynamics = load_onnx(fit(samples, plant(samples[:, :2], samples[:, 2]), (16, 16)), lower=0, upper=1)

model = pyo.ConcreteModel()
model.level = pyo.Var(range(HORIZON + 1), range(2), bounds=(0, 0.8))
model.nn = OmltBlock(range(HORIZON))
model.links = pyo.ConstraintList()
for t, step in model.nn.items():
    step.build_formulation(ComplementarityReluFormulation(dynamics))
    for tank in range(2):
        model.links.add(step.inputs[tank] == model.level[t, tank])
        model.links.add(model.level[t + 1, tank] == model.level[t, tank] + step.outputs[tank])
pumps = [step.inputs[2] for step in model.nn.values()]
model.cost = pyo.Objective(
    expr=sum((model.level[t + 1, 1] - TARGET) ** 2 for t in range(HORIZON))
    + 0.05 * sum((after - before) ** 2 for before, after in pairwise(pumps))
)

# Each solve after the first starts from the last answer.
solver, levels = pyo.SolverFactory("dca"), np.array([0.1, 0.1])
print("move  upper  lower   pump  seconds")
for move in range(MOVES):
    for tank in range(2):
        model.level[0, tank].fix(min(levels[tank], 0.8))
    began = time.perf_counter()
    pyo.assert_optimal_termination(solver.solve(model))
    seconds = time.perf_counter() - began
    print(f"{move:4} {levels[0]:6.3f} {levels[1]:6.3f} {pumps[0].value:6.3f} {seconds:8.2f}")
    levels = levels + plant(levels, pumps[0].value)
print(f"The lower tank ends {abs(levels[1] - TARGET):.3f} from its target.")
