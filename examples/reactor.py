"""A learned reactor inside a nonlinear flowsheet with a recycle."""

import numpy as np
import pyomo.environ as pyo
from omlt import OffsetScaling, OmltBlock
from training import fit

from omlt_dca import ComplementarityReluFormulation, load_onnx

VOLUME, FEED = 10.0, 1.0  # in cubic metres, and cubic metres a minute
LOW, SPAN = np.array([330.0, 1.0]), np.array([60.0, 9.0])  # kelvin, and minutes in the reactor


def reactor(kelvin: np.ndarray, minutes: np.ndarray) -> np.ndarray:
    """A -> B -> C in a stirred tank: the shares of A that react, and that leave as B."""
    first = 0.3 * np.exp(5000 * (1 / 360 - 1 / kelvin)) * minutes
    second = 0.03 * np.exp(8000 * (1 / 360 - 1 / kelvin)) * minutes
    return np.stack([first / (1 + first), first / (1 + first) / (1 + second)], axis=-1)


samples = np.random.default_rng(0).uniform(0, 1, (1500, 2))
network = load_onnx(
    fit(samples, reactor(*(LOW + SPAN * samples).T), (16, 12)),
    input_bounds={0: (0, 1), 1: (0, 1)},
    scaling_object=OffsetScaling(LOW, SPAN, [0, 0], [1, 1]),
)

model = pyo.ConcreteModel()
model.nn = OmltBlock()
model.nn.build_formulation(ComplementarityReluFormulation(network))
(kelvin, minutes), (conversion, product) = model.nn.inputs.values(), model.nn.outputs.values()
model.flow = pyo.Var(bounds=(FEED, 10), initialize=2)
model.recycled = pyo.Var(bounds=(0, 0.95), initialize=0.5)  # of the A that did not react
model.balance = pyo.Constraint(expr=model.flow * (1 - model.recycled * (1 - conversion)) == FEED)
model.residence = pyo.Constraint(expr=minutes * model.flow == VOLUME)
model.profit = pyo.Objective(
    expr=model.flow * (100 * product - 0.1 * (kelvin - 300)) - 4 * model.flow**1.3,
    sense=pyo.maximize,
)
results = pyo.SolverFactory("dca").solve(model)
pyo.assert_optimal_termination(results)

print(f"Profit {pyo.value(model.profit):.2f} at {kelvin.value:.1f} K and {minutes.value:.2f} min.")
print(f"Yield: {product.value:.3f} learned, {reactor(kelvin.value, minutes.value)[1]:.3f} true.")
