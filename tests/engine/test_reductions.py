"""Each reduction and its inverse, against enumeration of a small model's integer points."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn.ensemble import GradientBoostingRegressor

from omlt_dca import ComplementarityReluFormulation, load_onnx, load_sklearn
from omlt_dca.engine.problem.verification import checked
from omlt_dca.engine.reductions.components import split_components
from omlt_dca.engine.reductions.cuts import trim_trees
from omlt_dca.engine.reductions.idle import drop_idle_parts
from omlt_dca.engine.reductions.monotone import without_monotone_ends
from omlt_dca.engine.reductions.stacking import regroup
from omlt_dca.engine.reductions.tables import tabulate
from omlt_dca.engine.reductions.variables import fold_constants, merge_copies
from omlt_dca.solver.read.reading import Reading
from omlt_dca.solver.read.survey import survey
from tests.support.generated import Draft
from tests.support.problems import mlp, random_layers
from tests.support.tabular import around, samples

pytestmark = pytest.mark.parametrize("seed", range(3))


def read(model):
    return Reading(survey(model)).model


def whole(variables):
    for variable in variables:
        variable.domain = pyo.Integers


def draft_of(seed, blocks, inputs=2, lower=-1.0):
    """Copies of one network with integer inputs, with each one's inputs and two outputs."""
    draft = Draft(np.random.default_rng(seed), ComplementarityReluFormulation)
    layers = draft.layers(inputs, 2)
    ends = [draft.embed(layers, lower) for _ in range(blocks)]
    whole(variable for x, _ in ends for variable in x)
    return draft.model, ends


def feasible_points(model):
    """By their integers. Any other variable is an output of trees, which `checked` fills in."""
    bounds = zip(model.lower, model.upper, model.integer, strict=True)
    ranges = [np.arange(low, high + 1) if integer else [0.0] for low, high, integer in bounds]
    answers = (checked(model, np.array(z)) for z in itertools.product(*ranges))
    return {tuple(each.z[model.integer] + 0.0): each for each in answers if each}


def objectives(model, reduction):
    """Of the model's feasible points, and of the reduced model's once they are mapped back."""
    old = {key: each.objective for key, each in feasible_points(model).items()}
    new = {
        tuple(reduction.point(each.z)[model.integer] + 0.0): reduction.objective(each.objective)
        for each in feasible_points(reduction.model).values()
    }
    assert len(old) > 1
    return old, new


def assert_same_points(model, reduction):
    old, new = objectives(model, reduction)
    assert new == pytest.approx(old)
    for each in feasible_points(model).values():
        np.testing.assert_allclose(reduction.point(reduction.start(each.z)), each.z)


def test_copies_merge_and_share_their_bounds(seed):
    m, [(x, y), (u, v)] = draft_of(seed, 2)
    m.own = pyo.Var(domain=pyo.Integers, bounds=(0, 4))
    for one, other in (x[0], m.own), (x[0], u[0]), (u[0], u[1]):
        m.rows.add(one == other)
    m.goal = pyo.Objective(expr=y[0] - v[1] + 0.3 * m.own)
    merged = merge_copies(model := read(m))
    assert merged.model.n_variables == 2
    assert_same_points(model, merged)
    # The second network now reads one variable twice.
    folded = fold_constants(merged.model)
    assert [each.network.n_inputs for each in folded.model.placements] == [2, 1]
    assert_same_points(merged.model, folded)


def test_constants_fold_into_rows_and_networks(seed):
    m, [(x, y)] = draft_of(seed, 1, inputs=3)
    x[1].setlb(1)
    m.rows.add(sum(x) <= 1)
    m.goal = pyo.Objective(expr=y[0] + 2 * x[1] + (y[1] - x[1]) ** 2)
    reduction = fold_constants(model := read(m))
    assert reduction.model.n_variables == reduction.model.placements[0].network.n_inputs == 2
    assert_same_points(model, reduction)


def test_idle_parts_go_and_the_optimum_stays(seed):
    m, [(x, y)] = draft_of(seed, 1)
    m.idle, m.needed = (pyo.Var(domain=pyo.Integers, bounds=(0, 2)) for _ in range(2))
    m.rows.add(2 * x[0] <= 1)  # a bound
    m.rows.add(x[1] <= 1 + m.idle)  # it always holds
    m.rows.add(x[0] + x[1] + m.needed >= 1)
    m.goal = pyo.Objective(expr=y[0] + m.idle + 0.1 * m.needed)
    reduction = drop_idle_parts(model := read(m))
    assert reduction.rows.tolist() == [2]
    assert (reduction.model.lower == reduction.model.upper).sum() == 1
    old, new = objectives(model, reduction)
    assert new == pytest.approx({key: old[key] for key in new})
    assert min(new.values()) == pytest.approx(min(old.values()))


def test_networks_of_one_shape_are_stacked(seed):
    m, ends = draft_of(seed, 3, lower=0.0)
    m.rows.add(sum(x[0] for x, _ in ends) <= 2)
    m.goal = pyo.Objective(expr=sum(k * y[0] - y[1] for k, (_, y) in enumerate(ends, 1)))
    reduction = regroup(model := read(m))
    assert [each.copies for each in reduction.model.placements] == [3]
    assert_same_points(model, reduction)


def test_only_a_network_of_one_choice_becomes_a_table(seed):
    m, [(x, y), (u, v)] = draft_of(seed, 2, inputs=3, lower=0.0)
    m.rows.add(sum(x) <= 1)
    m.rows.add(sum(u) <= 2)
    m.goal = pyo.Objective(expr=y[0] + v[0] + (y[1] - v[1]) ** 2)
    reduction = tabulate(model := read(m))
    assert len(reduction.model.placements) == 1
    assert_same_points(model, reduction)


def test_the_points_of_independent_parts_add_up(seed):
    m, [(x, y), (u, v)] = draft_of(seed, 2)
    m.own = pyo.Var(domain=pyo.Binary)
    m.rows.add(sum(x) <= 0)
    m.rows.add(u[0] >= u[1])
    m.goal = pyo.Objective(expr=y[0] + (v[0] - 1) ** 2 - m.own + 7)
    parts = split_components(model := read(m))
    assert [part.model.n_variables for part in parts] == [1, 2, 2]
    joined = {}
    for answers in itertools.product(*(feasible_points(part.model).values() for part in parts)):
        z = sum(part.point(each.z) for part, each in zip(parts, answers, strict=True))
        joined[tuple(z)] = sum(each.objective for each in answers)
    assert joined == pytest.approx({k: v.objective for k, v in feasible_points(model).items()})
    m.rows.add(y[1] + v[1] + m.own <= 100)
    assert not split_components(read(m))


def test_a_last_sigmoid_comes_off_the_cost_and_the_rows(seed):
    graph = mlp(random_layers([2, 6, 2], seed), ["Relu", "Sigmoid"])
    m = around(load_onnx(graph, lower=-2, upper=2))
    whole(m.nn.inputs.values())
    m.goal = pyo.Objective(expr=m.nn.outputs[1])
    seen = [each.objective for each in feasible_points(read(m)).values()]
    m.row = pyo.Constraint(expr=-2 * m.nn.outputs[1] >= -2 * float(np.mean(seen)))
    m.goal.expr = 1 - 3 * m.nn.outputs[0]
    reduction = without_monotone_ends(model := read(m), keep_cost=False)
    assert reduction.model.placements[0].network.piecewise_linear
    assert_same_points(model, reduction)


def trees_on_integers(seed, lower):
    x, y = samples(width=2, seed=seed)
    trees = GradientBoostingRegressor(n_estimators=8, random_state=0).fit(3 * x, y)
    m = around(load_sklearn(trees, lower=-3, upper=3))
    whole(m.nn.inputs.values())
    for variable in m.nn.inputs.values():
        variable.bounds = lower, 1
    m.goal = pyo.Objective(expr=m.nn.outputs[0])
    return m


def test_trees_lose_the_splits_that_bounds_decide(seed):
    reduction = trim_trees(model := read(trees_on_integers(seed, -2)))
    assert len(reduction.model.trees.ensemble.splits) < len(model.trees.ensemble.splits)
    assert_same_points(model, reduction)


def test_trees_of_one_choice_become_a_row(seed):
    m = trees_on_integers(seed, 0)
    m.one = pyo.Constraint(expr=sum(m.nn.inputs.values()) <= 1)
    reduced = tabulate(model := read(m)).model
    points = feasible_points(model)
    assert not reduced.trees and len(points) == 3
    for each in points.values():
        assert checked(reduced, each.z).objective == pytest.approx(each.objective)
        assert checked(reduced, each.z + 0.01 * model.tree_outputs) is None
