"""Train a network on a function with many valleys, and ask for its lowest point."""

import argparse
import time

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from training import fit

from omlt_dca import ComplementarityReluFormulation, check_solution, load_onnx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=10, help="the time that Big-M is given")
seconds = parser.parse_args().seconds


def styblinski_tang(x: np.ndarray) -> np.ndarray:
    """Stretched onto [-1, 1]. It has 16 valleys in four inputs; the lowest is at -0.726 in each."""
    return ((4 * x) ** 4 - 16 * (4 * x) ** 2 + 20 * x).sum(axis=-1) / 200


samples = np.random.default_rng(0).uniform(-1, 1, (3000, 4))
network = load_onnx(fit(samples, styblinski_tang(samples), (64, 48)), lower=-1, upper=1)


def build(formulation: type) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.nn = OmltBlock()
    model.nn.build_formulation(formulation(network))  # the one word that differs
    model.height = pyo.Objective(expr=model.nn.outputs[0])
    return model


began = time.perf_counter()
model = build(ComplementarityReluFormulation)
results = pyo.SolverFactory("dca").solve(model)
pyo.assert_optimal_termination(results)
print(f"\ndca:   {pyo.value(model.height):.6f} after {time.perf_counter() - began:.1f} s")
print("       at", np.round([x.value for x in model.nn.inputs.values()], 3))
print("      ", results.solver.message)
check = check_solution(model.nn)
print(f"       {check.runtime} gives {check.outputs[0]:.6f} there.")

began = time.perf_counter()
model = build(ReluBigMFormulation)
results = pyo.SolverFactory("highs").solve(model, timelimit=seconds, load_solutions=False)
found = f"{results.problem.upper_bound:.6f}" if len(results.solution) else "no feasible point"
print(f"Big-M: {found} after {time.perf_counter() - began:.1f} s", end=" ")
print(f"(HiGHS: {results.solver.termination_condition})")
