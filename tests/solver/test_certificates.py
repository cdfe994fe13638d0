"""What "optimal" means, against enumeration, sampling and an exact rational solver."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.results import SolutionStatus

from tests.models import arrays, dense, region_minima, small, solve, values
from tests.support import awkward, exactness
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


def test_a_dead_neurons_huge_weights_do_not_loosen_a_row():
    assert awkward.verdict(4203) in awkward.HONEST


def test_a_rows_large_constant_does_not_round_its_bound():
    assert awkward.verdict(8885) == "global optimum"


def test_generated_models_reach_their_exact_optimum():
    verdicts = [exactness.verdict(seed) for seed in range(48)]
    assert not set(verdicts) & set(exactness.FAULTS)
    assert sum(verdict in exactness.RIGHT for verdict in verdicts) >= 0.95 * len(verdicts)


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_awkward_models_draw_no_false_claim(first):
    verdicts = {seed: awkward.verdict(seed) for seed in range(first, first + 50)}
    assert {seed: v for seed, v in verdicts.items() if v not in awkward.HONEST} == {}
