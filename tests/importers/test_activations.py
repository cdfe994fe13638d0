import numpy as np
import pyomo.environ as pyo
import pytest

from omlt_dca.network.activations import ACTIVATIONS
from omlt_dca.network.formulas import ERF_FORMULA_ERROR

SMOOTH = [name for name in ACTIVATIONS if name not in ("relu", "product")]
POSITIVE_DOMAIN = ("log", "log1p", "sqrt", "reciprocal")
SATURATING = (
    "sigmoid",
    "softplus",
    "erf",
    "gelu",
    "gelu_tanh",
    "silu",
    "mish",
    "elu",
    "softsign",
    "tanh",
)


def points(name):
    if name == "asin":
        return np.linspace(-1, 1, 50)
    if name in POSITIVE_DOMAIN:
        return np.linspace(0.01, 8, 50)
    return np.r_[np.linspace(-8, 8, 161), [-1e4, -40, 40, 1e4] if name in SATURATING else []]


@pytest.mark.parametrize("name", SMOOTH)
def test_the_pyomo_formula_equals_the_array_function(name):
    m, activation = pyo.ConcreteModel(), ACTIVATIONS[name]
    m.a = pyo.Var()
    expression = activation.formula(m.a, pyo)
    for point in points(name):
        m.a.value = float(point)
        error = abs(pyo.value(expression) - activation.evaluate(point))
        assert error <= ERF_FORMULA_ERROR * max(1, abs(point))


@pytest.mark.parametrize("name", SMOOTH)
def test_ipopt_differentiates_the_formula(name, ipopt):
    """It inverts the function from a start on any hidden kink, and evaluates it far out."""
    m, activation = pyo.ConcreteModel(), ACTIVATIONS[name]
    m.a = pyo.Var(initialize=0.5 if name in (*POSITIVE_DOMAIN, "square", "cos") else 0)
    m.row = pyo.Constraint(expr=activation.formula(m.a, pyo) == activation.evaluate(0.7))
    m.far = pyo.Var([-2000, 2000], initialize=lambda m, k: k)
    cost = sum((m.far[k] - k) ** 2 for k in m.far)
    if name in SATURATING:
        cost += sum(activation.formula(m.far[k], pyo) for k in m.far)
    m.cost = pyo.Objective(expr=cost)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    assert m.a.value == pytest.approx(0.7, abs=1e-6)
