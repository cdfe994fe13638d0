"""Nonlinear rows and objectives, and smooth networks, with nothing but what pip installs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from omlt import OmltBlock
from omlt.neuralnet import FullSpaceSmoothNNFormulation
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.mpec import Complementarity, complements

from tests.models import dense, small, solve, values
from tests.support.generated import definition, forward

LAYERS = dense([2, 8, 6, 1], 2)
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2), axis=-1).reshape(-1, 2)


def in_a_disc():
    model = small(LAYERS)
    model.disc = pyo.Constraint(expr=sum(x**2 for x in model.nn.inputs.values()) <= 0.5)
    return model


def test_a_nonlinear_row_holds():
    model = in_a_disc()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    names = [component.name for component in model.component_objects()]
    results = solve(model)
    x = values(model.nn.inputs)
    assert results.solution_status is SolutionStatus.optimal
    assert x @ x <= 0.5 + 1e-7
    assert results.incumbent_objective == pytest.approx(forward(LAYERS, x)[0], abs=1e-12)
    assert results.incumbent_objective <= forward(LAYERS, GRID[(GRID**2).sum(axis=1) <= 0.5]).min()
    assert model.dual[model.disc] < 0
    assert [component.name for component in model.component_objects()] == names
    assert not any(v.fixed for v in model.component_data_objects(pyo.Var))


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_a_cost_behind_a_row_may_have_any_units(unit):
    model = in_a_disc()
    expected = solve(model.clone()).incumbent_objective
    model.dollars = pyo.Var()
    model.bill = pyo.Constraint(expr=model.dollars == unit * model.nn.outputs[0])
    model.cost.expr = model.dollars
    results = solve(model)
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective / unit == pytest.approx(expected, abs=1e-5)


def test_a_non_convex_objective_and_another_omlt_block():
    smooth = dense([1, 3, 1], 1)
    model, network = small(LAYERS), definition(smooth, -9, 9)
    list(network.layers)[1].activation = "tanh"
    model.other = OmltBlock()
    model.other.build_formulation(FullSpaceSmoothNNFormulation(network))
    model.link = pyo.Constraint(expr=model.other.inputs[0] == model.nn.outputs[0])
    model.cost.expr = model.other.outputs[0] * model.nn.inputs[0]
    (w0, b0), (w1, b1) = smooth
    sampled = (np.tanh(forward(LAYERS, GRID) @ w0.T + b0) @ w1.T + b1)[:, 0] * GRID[:, 0]
    assert solve(model).incumbent_objective == pytest.approx(sampled.min(), abs=2e-3)


def test_a_users_complementarity_is_kept():
    model = in_a_disc()
    x, y = model.nn.inputs.values()
    model.either = Complementarity(expr=complements(x >= 0.1, y >= 0.2))
    solve(model)
    assert min(x.value - 0.1, y.value - 0.2) == pytest.approx(0, abs=1e-7)


def test_a_row_out_of_reach_is_proven_so():
    model = in_a_disc()
    model.nn.inputs[0].setlb(0.9)
    assert solve(model).termination_condition is TerminationCondition.provenInfeasible
    assert model.nn.inputs[0].value is None


def test_an_integer_input_is_not_relaxed():
    model = in_a_disc()
    model.disc.set_value(model.disc.body <= 1.2)
    model.nn.inputs[1].domain = pyo.Integers
    allowed = GRID[((GRID**2).sum(axis=1) <= 1.2) & (GRID[:, 1] % 1 == 0)]
    best = forward(LAYERS, allowed).min()
    assert best - 0.01 < solve(model).incumbent_objective <= best + 1e-9
    assert model.nn.inputs[1].value in (-1, 0, 1)
