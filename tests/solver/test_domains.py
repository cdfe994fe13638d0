"""A function's domain binds only in a disjunct that is chosen."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from tests.models import dense, solve, with_network

# None has both a value and a slope at 0. All have both from 2 to 5.
FUNCTIONS = {
    "root": lambda m, x: pyo.sqrt(x - 1),
    "root at its edge": lambda m, x: pyo.sqrt(x),
    "log": lambda m, x: pyo.log(x),
    "log10": lambda m, x: pyo.log10(x - 1.5),
    "division": lambda m, x: (x + 3) / x,
    "fractional power": lambda m, x: (x - 1) ** 0.6,
    "negative power": lambda m, x: 4 * x**-2,
    "variable exponent": lambda m, x: (x - 1) ** (x / 5),
    "nested": lambda m, x: pyo.log(pyo.sqrt(x - 1) - 0.5),
    "entropy": lambda m, x: x * pyo.log(x) / 4,
    "asin": lambda m, x: pyo.asin((x - 3.5) / 2),
    "acosh": lambda m, x: pyo.acosh(x),
    "atanh": lambda m, x: pyo.atanh((x - 3.5) / 2),
    "external": lambda m, x: m.log(x),
}


def unit(function, price):
    """It is off, or on with a flow from 2 to 5, a fee, and a price for the flow."""
    m = pyo.ConcreteModel()
    m.flow, m.fee = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 10))
    m.log = pyo.ExternalFunction(math.log)
    on = [m.flow >= 2, m.fee == 3 + function(m, m.flow)]
    m.unit = Disjunction(expr=[on, [m.flow == 0, m.fee == 0]])
    m.cost = pyo.Objective(expr=m.fee - price * m.flow)
    return m


@pytest.mark.parametrize("price", [0, 3])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_unit_is_on_only_if_that_pays(name, price):
    m, function = unit(FUNCTIONS[name], price), FUNCTIONS[name]
    on = min(3 + pyo.value(function(m, x)) - price * x for x in np.linspace(2, 5, 301).tolist())
    assert solve(m).incumbent_objective == pytest.approx(min(on, 0), abs=1e-6)
    assert m.unit.disjuncts[0].indicator_var.value == (price > 0)


@pytest.mark.parametrize(("target", "side"), [(-2, 0), (3, 1)])
def test_disjuncts_whose_domains_do_not_meet(target, side):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-9, 9))
    m.side = Disjunction(expr=[[m.y == pyo.sqrt(-1 - m.x)], [m.y == pyo.sqrt(m.x - 2)]])
    m.cost = pyo.Objective(expr=(m.x - target) ** 2 + (m.y - 1) ** 2)
    assert solve(m).incumbent_objective == pytest.approx(0, abs=1e-6)
    assert m.side.disjuncts[side].indicator_var.value


def test_a_function_of_a_networks_output_in_a_nested_disjunct():
    free, m = (with_network(dense([2, 4, 1])) for _ in range(2))
    free.cost = pyo.Objective(expr=free.nn.outputs[0])
    least = solve(free).incumbent_objective
    m.outer, m.other = Disjunct(), Disjunct()
    above = [pyo.log(m.nn.outputs[0] - least - 0.1) >= -3]
    m.outer.inner = Disjunction(expr=[above, [m.nn.outputs[0] >= least + 0.2]])
    m.either = Disjunction(expr=[m.outer, m.other])
    m.cost = pyo.Objective(expr=m.nn.outputs[0])
    assert solve(m).incumbent_objective == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("name", ["log", "division", "fractional power"])
def test_a_fixed_value_outside_the_domain_rules_its_disjunct_out(name):
    m = unit(FUNCTIONS[name], 3)
    m.flow.fix(0)
    assert solve(m).incumbent_objective == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_disjunct_that_holds_its_argument_at_the_pole_is_not_chosen(seed):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(-9, 9))
    m.side = Disjunction(expr=[[m.x == 0, m.y == pyo.log(m.x)], [m.y == m.x + 1]])
    m.cost = pyo.Objective(expr=m.y)
    assert solve(m, seed=seed).incumbent_objective == pytest.approx(1)


def test_acosh_has_no_value_below_minus_one():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5))
    m.row = pyo.Constraint(expr=pyo.inequality(0.5, pyo.acosh(m.x), 1))
    m.cost = pyo.Objective(expr=m.x)
    assert solve(m).incumbent_objective == pytest.approx(pyo.cosh(0.5))
