"""What "optimal" means, against enumeration, sampling and an exact rational solver."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from tests.models import arrays, dense, region_minima, small, solve, values, with_network
from tests.support import awkward, exactness, twins
from tests.support.generated import forward


@pytest.mark.parametrize("seed", range(8))
def test_no_region_that_meets_a_certified_point_is_better(seed):
    layers = dense([2, 3, 3, 1], seed)
    regions = list(region_minima(layers, -1, 1))
    for options in ({"starts": 1}, {"method": "paper"}, {}):
        model = small(layers)
        results = solve(model, seed=seed, **options)
        x = values(model.nn.inputs)
        touching = [least for rows, limits, least in regions if (rows @ x <= limits + 1e-9).all()]
        assert results.extra_info.certified
        assert results.incumbent_objective == pytest.approx(min(touching), abs=1e-8)
    assert results.incumbent_objective == pytest.approx(min(r[2] for r in regions), abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_no_nearby_feasible_point_beats_any_minimum_in_the_pool(seed):
    layers, rng = dense([6, 30, 30, 1], seed), np.random.default_rng(seed)
    model = small(layers, total=1.0)
    loader = solve(model, starts=40).solution_loader
    assert loader.get_number_of_solutions() >= 1
    for number in loader.get_solution_ids():
        loader.solution(number).load_vars()
        x = values(model.nn.inputs)
        others = rng.uniform(-1, 1, (4000, 6)) ** 3
        others = others[abs(others.sum(axis=1) - 1) < 0.5]
        others += (1 - others.sum(axis=1, keepdims=True)) / 6
        nearby = x + 1e-6 * (others[(abs(others) <= 1).all(axis=1)] - x)
        assert len(nearby) > 100
        assert forward(layers, nearby).min() >= forward(layers, x)[0] - 1e-12


def test_a_local_answer_says_so_and_has_no_bound():
    model = small()
    results = solve(model)
    assert results.solution_status is SolutionStatus.optimal
    assert results.objective_bound is None
    assert "local" in results.extra_info.message
    assert all(p.y[i].value * p.v[i].value == 0 for p in model.nn.layer.values() for i in p.y)


def test_a_minimum_that_is_not_strongly_stationary_is_not_called_so():
    # 2 relu(x) - relu(x) + relu(-x) is |x|, yet the second neuron alone would gain by relaxing.
    model = small(arrays(([[1], [1], [-1]], [0, 0, 0]), ([[2, -1, 1]], [0])))
    results = solve(model)
    assert pyo.value(model.cost) == pytest.approx(0, abs=1e-12)
    assert "strongly" not in results.extra_info.message
    assert "no linear region that meets there" in results.extra_info.message


def test_a_saddle_on_several_kinks_is_left():
    # |x0 - x1| - |x0 + x1| / 2 is flat or rising along both axes, and falls along the diagonal.
    layers = arrays(([[1, -1], [-1, 1], [1, 1], [-1, -1]], [0] * 4), ([[1, 1, -0.5, -0.5]], [0]))
    model = small(layers)
    model.nn.inputs.set_values({0: 0, 1: 0})
    assert solve(model, starts=1).incumbent_objective == pytest.approx(-1)


@pytest.mark.parametrize(("level", "reachable"), [(0.25, True), (1.0001, False)])
def test_a_dead_neurons_huge_weights_do_not_loosen_a_row(level, reachable):
    # The outputs are -relu(x) and relu(x), and the second also reads a neuron that is always 0.
    model = with_network(arrays(([[1], [0]], [0, 0]), ([[-1, 0], [1, 1e9]], [0, 0])))
    model.row = pyo.Constraint(expr=model.nn.outputs[1] == level)
    model.cost = pyo.Objective(expr=model.nn.outputs[0])
    results = solve(model)
    if reachable:
        assert results.extra_info.certified
        assert model.nn.inputs[0].value == pytest.approx(level, abs=1e-9)
    else:
        assert results.termination_condition is TerminationCondition.provenInfeasible


def test_a_rows_large_constant_does_not_round_its_bound():
    # With x1 fixed at -1, the row says 2^-30 relu(x0) >= 2^-32, in sums that are exact.
    model = with_network(arrays(([[1, 0]], [0]), ([[1]], [0])), lower=[0, -1], upper=[1, -1])
    x, y = model.nn.inputs, model.nn.outputs[0]
    model.row = pyo.Constraint(expr=-1068 * x[1] + 2.0**-30 * y >= 1068 + 2.0**-32)
    model.cost = pyo.Objective(expr=x[0])
    assert solve(model).extra_info.certified
    assert x[0].value == pytest.approx(0.25, abs=1e-9)


def test_generated_models_reach_their_exact_optimum():
    verdicts = [exactness.verdict(seed) for seed in range(48)]
    assert not set(verdicts) & set(exactness.FAULTS)
    assert sum(verdict in exactness.RIGHT for verdict in verdicts) >= 0.95 * len(verdicts)


def test_awkward_models_and_their_twins_are_solved_with_no_false_claim():
    verdicts = {seed: twins.verdicts(seed) for seed in range(40)}
    assert {s: v for s, v in verdicts.items() if not set(v[:2]) <= set(awkward.HONEST)} == {}
    searched = [found for seed, found in verdicts.items() if awkward.mode_of(seed) != "paper"]
    settled = [tame in ("global optimum", "proven infeasible") for tame, _, _ in searched]
    assert np.mean(settled) >= 0.9
    assert np.mean([reached for _, _, reached in searched]) >= 0.95
