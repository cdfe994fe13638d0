"""A convex quadratic is read exactly, and stays as sparse as it was written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from omlt_dca.solver.read.reading import Reading
from omlt_dca.solver.read.squares import complete_squares
from omlt_dca.solver.read.survey import survey

N = 300
DATA = np.random.default_rng(0).normal(size=(500, 4)).tolist()


def chain(x):
    return sum((x[k] - x[k + 1]) ** 2 for k in range(N - 1))


# Each with the most residuals and the most non-zeros in them.
OBJECTIVES = {
    "chain": (lambda m, x: chain(x) + x[0], N, 2 * N),
    "factors": (lambda m, x: -(x[1] - m.weight * chain(x) / 4) + 3 * m.named, N, 2 * N + 2),
    "one wide square": (lambda m, x: 1e8 * (sum(x.values()) - 1) ** 2, 1, N),
    "chain multiplied out": (
        lambda m, x: (
            x[7] + sum(x[k] ** 2 - 2 * x[k] * x[k + 1] + x[k + 1] ** 2 for k in range(N - 1))
        ),
        N - 1,
        2 * N,
    ),
    "outweighed concave part": (lambda m, x: (2 * x[0] - 1) ** 2 - x[0] ** 2, 1, 1),
    "fit to data": (
        lambda m, x: sum((a * x[0] + b * x[1] + c * x[2] - d) ** 2 for a, b, c, d in DATA),
        3,
        6,
    ),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_squares_are_exact_and_sparse(name):
    rule, most_residuals, most_entries = OBJECTIVES[name]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N), initialize=dict(enumerate(np.cos(np.arange(N)).tolist())))
    m.weight = pyo.Param(initialize=2.5, mutable=True)
    m.named = pyo.Expression(expr=(m.x[0] + m.x[9]) ** 2)
    m.gain = pyo.Objective(expr=-rule(m, m.x), sense=pyo.maximize)
    reading = Reading(survey(m))
    model = reading.model
    assert model.cost(model.signals(reading.start())) == pytest.approx(-m.gain(), rel=1e-10)
    assert 0 < model.n_residuals <= most_residuals
    assert model.residuals.matrix.nnz <= most_entries


def test_a_small_slope_survives_beside_a_large_penalty():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 1))
    m.cost = pyo.Objective(expr=1e-3 * m.x[0] + 1e8 * (m.x[0] + m.x[1] - 1) ** 2)
    np.testing.assert_array_equal(Reading(survey(m)).model.linear_cost, [1e-3, 0])


@pytest.mark.parametrize("rows", [60, 150, 400])
@pytest.mark.parametrize("seed", range(4))
def test_sparse_factors_of_any_rank(rows, seed):
    rng = np.random.default_rng(seed)
    root = sparse.csr_array(rng.normal(size=(rows, 150)) * (rng.random((rows, 150)) < 0.015))
    hessian, linear = sparse.csr_array(root.T @ root), rng.normal(size=150)
    weights, offsets, rest = complete_squares(hessian.copy(), linear)
    assert abs(weights.T @ weights - hessian).max() < 1e-9
    np.testing.assert_allclose(offsets @ weights + rest, linear, atol=1e-7)


@pytest.mark.parametrize("n", [5, 200])
def test_a_slightly_concave_direction_is_noticed(n):
    steps = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    hessian = sparse.csr_array(steps.T @ steps - 1e-7 * sparse.eye_array(n))
    assert complete_squares(hessian, np.zeros(n)) is None
