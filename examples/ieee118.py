"""Place ten data centers' load on the network that Liu and Dvorkin trained for 118 buses."""

import argparse
import time

import pyomo.environ as pyo
from omlt import OmltBlock

from omlt_dca import ComplementarityReluFormulation, check_solution, load_onnx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("network", help="the path of ieee118.onnx")
parser.add_argument("--total", type=float, default=4.4342147438579795, help="in 100 MW")
arguments = parser.parse_args()
network = load_onnx(arguments.network, lower=0.05, upper=0.95)

began = time.perf_counter()
model = pyo.ConcreteModel()
model.nn = OmltBlock()
model.nn.build_formulation(ComplementarityReluFormulation(network))
model.demand = pyo.Constraint(expr=sum(model.nn.inputs.values()) == arguments.total)
model.charge = pyo.Objective(expr=sum(model.nn.outputs.values()))
results = pyo.SolverFactory("dca").solve(model, tee=True)
pyo.assert_optimal_termination(results)

print(f"Built and solved in {time.perf_counter() - began:.2f} s")
print("MW:", *(f"{100 * load.value:.1f}" for load in model.nn.inputs.values()))
print(f"onnxruntime gives {check_solution(model.nn).outputs.sum():.6f}")
