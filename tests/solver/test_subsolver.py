"""The option subsolver: another Pyomo solver takes the sub-problems."""

import numpy as np
import pytest
from omlt.neuralnet import ReluBigMFormulation

from omlt_dca.engine.backends.program import Solution, Status
from omlt_dca.engine.backends.uno import Uno
from tests.models import dense, small, solve
from tests.solver.test_nonlinear import in_a_disc
from tests.support.generated import exact_optimum

LAYERS = dense([2, 8, 6, 1], 2)


@pytest.mark.parametrize("name", ["ipopt", "highs"])
def test_a_named_subsolver_finds_the_optimum(name, alone, request):
    if name == "ipopt":
        request.getfixturevalue("ipopt")
    results = solve(small(LAYERS, 0.3), subsolver=name)
    optimum = exact_optimum(small(LAYERS, 0.3, formulation=ReluBigMFormulation))
    assert results.incumbent_objective == pytest.approx(optimum, abs=1e-6)
    assert results.extra_info.certified


def test_the_papers_iterates_are_the_same_on_both_routes(ipopt):
    def iterates(**options):
        model = small(LAYERS, 0.3)
        model.nn.inputs.set_values({0: 0.9, 1: 0.2})
        results = solve(model, method="paper", rho=2, iteration_limit=5, tolerance=0, **options)
        return [(step.objective, step.complementarity) for step in results.extra_info.history]

    np.testing.assert_allclose(iterates(subsolver="ipopt"), iterates(), atol=1e-4)


def test_an_unknown_subsolver_is_named():
    with pytest.raises(ValueError, match="'no_such_solver' is not available"):
        solve(small(), subsolver="no_such_solver")


@pytest.fixture
def alone(monkeypatch):
    """With the built-in nonlinear solver down, only the subsolver can give a certificate."""
    monkeypatch.setattr(Uno, "solve", lambda *arguments: Solution(Status.FAILED))


def test_ipopt_takes_a_nonlinear_model(ipopt, request):
    expected = solve(in_a_disc()).incumbent_objective
    request.getfixturevalue("alone")
    results = solve(in_a_disc(), subsolver="ipopt")
    assert results.incumbent_objective == pytest.approx(expected, abs=1e-7)
    assert results.extra_info.certified


def test_a_subsolver_that_cannot_take_the_model_is_reported_and_replaced():
    results = solve(in_a_disc(), subsolver="highs", starts=8)
    assert results.extra_info.certified
    assert "highs failed" in results.extra_info.message
