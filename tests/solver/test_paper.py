"""The method as published, against the authors' logs."""

import numpy as np
import onnxruntime
import pytest
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from omlt_dca import ComplementarityReluFormulation
from tests.models import dense, small, solve, values
from tests.support.exactness import largest_miss
from tests.support.generated import generate, kind_of
from tests.support.problems import box_model, paper_case

GROUND_TRUTH = 1.0869708937


def from_their_start(name):
    network, case = paper_case(name)
    model = box_model(network, case["total"])
    for variable, value in zip(model.nn.inputs.values(), case["start"], strict=True):
        variable.set_value(value, skip_validation=True)
    return model, case["published"]


@pytest.mark.parametrize("name", ["pjm5", "ieee118"])
def test_iterates_follow_the_authors_log(shared, name):
    model, published = from_their_start(name)
    results = solve(model, method="paper", rho=published["rho"], iteration_limit=20, tolerance=0)
    ours = [step.complementarity for step in results.extra_info.history]
    np.testing.assert_allclose(
        ours, published["complementarity_first_iterations"], atol=5e-5, rtol=0
    )
    assert results.termination_condition is TerminationCondition.iterationLimit


def test_their_penalty_reaches_the_ground_truth(shared):
    model, published = from_their_start("pjm5")
    results = solve(model, method="paper", rho=published["rho"])
    assert results.extra_info.history[-1].objective == pytest.approx(GROUND_TRUTH, rel=1e-6)
    assert results.incumbent_objective == pytest.approx(GROUND_TRUTH, rel=1e-6)
    assert results.solution_status is SolutionStatus.optimal


def test_algorithm_2_reaches_the_ground_truth(shared):
    results = solve(from_their_start("pjm5")[0], method="paper")
    assert results.incumbent_objective == pytest.approx(GROUND_TRUTH, rel=1e-3)
    assert results.extra_info.rho >= 1.2 * results.extra_info.rho_bar > 0


def test_the_default_method_reaches_the_ground_truth(shared):
    network, case = paper_case("pjm5")
    results = solve(box_model(network, case["total"]))
    assert results.incumbent_objective == pytest.approx(GROUND_TRUTH, rel=1e-9)
    assert results.extra_info.certified


@pytest.mark.parametrize("seed", range(3))
def test_the_default_method_beats_the_paper_on_118_buses(shared, seed):
    network, case = paper_case("ieee118")
    model = box_model(network, case["total"])
    results = solve(model, seed=seed)
    assert results.incumbent_objective <= 0.670234
    assert results.extra_info.certified
    session = onnxruntime.InferenceSession(shared / "paper" / "ieee118.onnx")
    given = session.get_inputs()[0]
    x = values(model.nn.inputs)[None].astype("f4" if "float" in given.type else "f8")
    assert session.run(None, {given.name: x})[0].sum() == pytest.approx(
        results.incumbent_objective, abs=1e-5
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_fixed_penalty_never_lets_the_penalised_objective_rise(seed):
    model = small(dense([4, 12, 12, 1], seed), total=0.5)
    results = solve(model, method="paper", rho=3.0 ** (seed - 2), tolerance=0, iteration_limit=60)
    history = results.extra_info.history
    penalised = [step.objective + step.rho * step.complementarity for step in history]
    assert len(history) == 60
    assert {step.rho for step in history} == {3.0 ** (seed - 2)}
    assert np.diff(penalised).max() <= 1e-9


def test_a_penalty_fixed_too_low_is_named():
    results = solve(small(), method="paper", rho=0.01)
    assert "rho = 0.01 is too low" in results.extra_info.message
    assert results.solution_status is SolutionStatus.feasible


def test_the_penalty_is_raised_until_the_end_is_complementary():
    raised = 0
    for seed in range(6):
        results = solve(small(dense([3, 8, 8, 1], seed)), method="paper")
        history = results.extra_info.history
        raised += history[-1].rho > history[0].rho
        assert history[-1].complementarity < 1e-6
        assert results.solution_status is SolutionStatus.optimal
    assert raised


def test_the_threshold_follows_the_units():
    def threshold(weight_factor, cost_factor):
        (w0, b0), (w1, b1) = dense([3, 12, 1], 1)
        layers = [(w0 * weight_factor, b0 * weight_factor), (w1 * cost_factor / weight_factor, b1)]
        return solve(small(layers), method="paper", iteration_limit=1).extra_info.rho_bar

    assert threshold(1, 1) > 0
    assert threshold(1e3, 1e6) == pytest.approx(threshold(1, 1) * 1e6 / 1e3**2, rel=1e-6)


@pytest.mark.parametrize("seed", [s for s in range(48) if kind_of(s) == "switches"])
def test_integers_end_whole_and_feasible(seed):
    model = generate(seed, ComplementarityReluFormulation)
    results = solve(model, method="paper")
    assert results.solution_status is SolutionStatus.optimal
    assert largest_miss(model) <= 1e-6
