"""Each of these ends with a correct answer or a clear message, in both methods."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from tests.models import arrays, dense, small, solve, values
from tests.support.generated import forward

both_methods = pytest.mark.parametrize("method", ["auto", "paper"])
# |x0 - 0.5| + |x1|, which is convex: every method must find its one minimum.
BOWL = arrays(([[1, 0], [-1, 0], [0, 1], [0, -1]], [-0.5, 0.5, 0, 0]), ([[1, 1, 1, 1]], [0]))


def assert_solved(model, results, expected):
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == pytest.approx(expected, abs=1e-8)
    assert pyo.value(model.cost) == pytest.approx(expected, abs=1e-8)


@both_methods
@pytest.mark.parametrize("start", [(None, None), (0.5, 0), (0.1, None), (40, -7)])
def test_any_start(method, start):
    model = small(BOWL, total=1.0)
    for variable, value in zip(model.nn.inputs.values(), start, strict=True):
        variable.set_value(value, skip_validation=True)
    assert_solved(model, solve(model, method=method), 0.5)


@both_methods
@pytest.mark.parametrize("bias", [-5, 0], ids=["dead", "always zero"])
def test_a_neuron_that_never_fires(method, bias):
    (w0, b0), (w1, b1) = BOWL
    layers = [(np.vstack([w0, [bias / 5, 0]]), np.r_[b0, bias]), (np.c_[w1, -3], b1)]
    model = small(layers)
    assert_solved(model, solve(model, method=method), 0)


@both_methods
def test_a_network_of_dead_neurons(method):
    model = small(arrays(([[1, 1]], [-9]), ([[2]], [0]), ([[1]], [7])))
    assert_solved(model, solve(model, method=method), 7)


@both_methods
@pytest.mark.parametrize("fixed", [1, 2])
def test_fixed_inputs(method, fixed):
    model = small(BOWL)
    for index in range(fixed):
        model.nn.inputs[index].fix(-0.25)
    assert_solved(model, solve(model, method=method), 0.75 + 0.25 * (fixed - 1))
    assert model.nn.inputs[0].fixed
    assert model.nn.inputs[0].value == -0.25


@both_methods
def test_contradictory_rows(method):
    model = small(total=1.0)
    model.other = pyo.Constraint(expr=sum(model.nn.inputs.values()) <= 0.5)
    assert (
        solve(model, method=method).termination_condition is TerminationCondition.provenInfeasible
    )
    assert model.nn.inputs[0].value is None


@both_methods
def test_a_row_out_of_reach_is_named(method):
    results = solve(small(total=50.0), method=method)
    assert results.termination_condition is TerminationCondition.provenInfeasible
    assert "'demand'" in results.extra_info.message


def test_empty_bounds_are_named():
    model = small()
    model.nn.inputs[1].setlb(2)
    assert "'nn.inputs[1]'" in solve(model).extra_info.message


@both_methods
@pytest.mark.parametrize("through", ["a variable", "the network"])
def test_an_unbounded_objective(method, through):
    model = small(BOWL)
    if through == "a variable":
        model.free = pyo.Var()
        model.cost.expr += model.free
    else:
        model.nn.inputs[0].setub(None)
        model.cost.sense = pyo.maximize
        model.nn.inputs[0].value = 1
    results = solve(model, method=method)
    assert results.termination_condition is TerminationCondition.unbounded
    assert "unbounded" in results.extra_info.message


def test_nan_weights():
    layers = dense([2, 3, 1])
    layers[0][0][1, 1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        small(layers)


def test_a_nan_coefficient_is_named():
    model = small()
    model.p = pyo.Param(initialize=float("nan"), mutable=True)
    model.row = pyo.Constraint(expr=model.p * model.nn.inputs[0] <= 1)
    with pytest.raises(ValueError, match="'row' has a NaN"):
        solve(model)


def test_unbounded_inputs():
    far = [(BOWL[0][0], BOWL[0][1] * 2000), BOWL[1]]
    model = small(far, lower=-np.inf, upper=np.inf)
    assert_solved(model, solve(model), 0)
    np.testing.assert_allclose(values(model.nn.inputs), [1000, 0], atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_does_not_depend_on_the_units(seed):
    answers = []
    for inputs, outputs in ((1, 1), (1e-3, 1e6), (1e5, 1e-7)):
        (w0, b0), hidden, (w2, b2) = dense([5, 25, 25, 2], seed)
        layers = [(w0 / inputs, b0), hidden, (w2 * outputs, b2 * outputs)]
        model = small(layers, total=0.7 * inputs, lower=-inputs, upper=inputs)
        level = forward(layers, np.full(5, 0.14 * inputs))[1]
        model.limit = pyo.Constraint(expr=model.nn.outputs[1] >= level)
        results = solve(model)
        assert results.extra_info.certified
        answers.append(results.incumbent_objective / outputs)
    assert answers == pytest.approx([answers[0]] * 3, rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_network_that_is_flat_around_the_centre_of_a_wide_box(seed):
    # Each neuron fires only near a corner of its own, 25 spreads away from any uniform draw.
    weights = np.random.default_rng(seed).choice([-1.0, 1.0], (3, 400))
    layers = arrays((weights, [-300] * 3), ([[-1, -1, -1]], [0]))
    assert solve(small(layers)).incumbent_objective == pytest.approx(-100)
