"""Any Pyomo model around the network, against Big-M with HiGHS."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from omlt import OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from tests.models import both, dense, embed, small, solve, values, with_network
from tests.support.generated import exact_optimum, forward


def assert_matches_big_m(build, **options):
    model, results, optimum = both(build, **options)
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == pytest.approx(optimum, abs=1e-6)
    return model, results


def test_indexed_nested_and_chained_blocks():
    layers = dense([2, 6, 1], 3)

    def build(formulation):
        model = pyo.ConcreteModel()
        model.plant = pyo.Block()
        model.plant.nn = OmltBlock(range(4))
        model.state, model.control = pyo.Var(range(5), bounds=(-2, 2)), pyo.Var(range(4))
        model.state[0].fix(0.3)
        model.links = pyo.ConstraintList()
        for t, block in reversed(list(model.plant.nn.items())):
            embed(block, layers, [-2, -1], [2, 1], formulation)
            model.links.add(block.inputs[0] == model.state[t])
            model.links.add(block.inputs[1] == model.control[t])
            model.links.add(model.state[t + 1] == 0.5 * model.state[t] + block.outputs[0])
        model.budget = pyo.Constraint(expr=sum(model.control.values()) == 0.5)
        model.cost = pyo.Objective(expr=model.state[4] - model.state[2], sense=pyo.maximize)
        return model

    assert_matches_big_m(build)


def test_params_expressions_ranges_and_deactivated_parts():
    def build(formulation):
        model = small(dense([3, 8, 2], 1), formulation=formulation)
        model.price = pyo.Param(initialize=1.0, mutable=True)
        model.usage = pyo.Expression(expr=model.nn.inputs[0] + model.price * model.nn.outputs[1])
        model.window = pyo.Constraint(expr=(0.1, model.usage, model.price))
        model.off = pyo.Block()
        model.off.never = pyo.Constraint(expr=model.nn.inputs[0] ** 2 <= -1)
        model.off.deactivate()
        model.price = 0.4
        return model

    assert_matches_big_m(build)


def test_a_fixed_output_and_a_bound_on_another():
    def build(formulation):
        layers = dense([3, 8, 3], 2)
        model, seen = small(layers, formulation=formulation), forward(layers, np.full(3, 0.3))
        model.nn.outputs[0].fix(seen[0])
        model.nn.outputs[1].setlb(seen[1])
        return model

    assert_matches_big_m(build)


@pytest.mark.parametrize("seed", range(4))
def test_integer_inputs(seed):
    def build(formulation):
        model = small(dense([4, 8, 6, 1], seed), 2.5, -3.0, 3.0, formulation)
        for index in range(3):
            model.nn.inputs[index].domain = pyo.Integers
        return model

    model, results = assert_matches_big_m(build)
    assert all(model.nn.inputs[index].value.is_integer() for index in range(3))
    assert "integer variables held" in results.extra_info.message


def test_an_integer_output():
    def build(formulation):
        model = small(dense([3, 8, 2], 5), None, -2.0, 2.0, formulation)
        model.nn.outputs[1].domain = pyo.Integers
        return model

    assert_matches_big_m(build)


def test_a_big_m_block_beside_ours():
    def build(formulation):
        model = small(dense([2, 6, 1], 1), formulation=formulation)
        model.other = OmltBlock()
        embed(model.other, dense([1, 4, 1], 2), -4.0, 4.0, ReluBigMFormulation)
        model.link = pyo.Constraint(expr=model.other.inputs[0] == model.nn.outputs[0])
        model.cost.expr = model.other.outputs[0] + 0.1 * model.nn.inputs[0]
        return model

    assert_matches_big_m(build)


def test_rows_on_hidden_neurons():
    (w0, b0), _ = layers = dense([3, 6, 1], 4)
    model = small(layers)
    model.nn.layer[0].y[0].setlb(0.2)
    model.slack = pyo.Constraint(expr=model.nn.layer[0].v[1] == 0.1)
    reference = small(layers, formulation=ReluBigMFormulation)
    a = w0 @ np.array(list(reference.nn.inputs.values())) + b0
    reference.on, reference.off = (
        pyo.Constraint(expr=a[0] >= 0.2),
        pyo.Constraint(expr=a[1] == -0.1),
    )
    assert solve(model).incumbent_objective == pytest.approx(exact_optimum(reference), abs=1e-7)
    assert model.nn.layer[0].v[1].value == pytest.approx(0.1)


def test_no_objective():
    layers = dense([4, 20, 20, 1])
    model = with_network(layers)
    level = forward(layers, np.random.default_rng(0).uniform(-1, 1, (5000, 4))).max()
    model.high = pyo.Constraint(expr=model.nn.outputs[0] >= level)
    results = solve(model)
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective is None
    assert forward(layers, values(model.nn.inputs))[0] >= level - 1e-9


def test_tracking_a_target_in_millions():
    hidden, (weights, bias) = dense([3, 10, 1], 1)
    layers = [hidden, (weights * 1e6, bias * 1e6 + 3e7)]
    model, target = with_network(layers), forward(layers, np.array([0.2, -0.4, 0.6]))[0]
    model.miss = pyo.Objective(expr=-((model.nn.outputs[0] - target) ** 2), sense=pyo.maximize)
    assert solve(model).incumbent_objective == pytest.approx(0, abs=1e-4)
    assert model.nn.outputs[0].value == pytest.approx(target, abs=1e-2)


@pytest.mark.parametrize("form", ["one-sided", "boxed"])
def test_a_users_complementarity_is_kept(form):
    layers = dense([2, 8, 1], 6)
    model = small(layers)
    x, g = model.nn.inputs[0], model.nn.inputs[1] - 0.25
    one_sided = form == "one-sided"
    pair = complements(x >= 0.5, g <= 0) if one_sided else complements(pyo.inequality(0, x, 0.5), g)
    model.either = Complementarity(expr=pair)
    pieces = [([0.5, -1], [0.5, 0.25])]
    pieces += (
        [([0.5, 0.25], [1, 0.25])] if one_sided else [([0, 0.25], [0.5, 0.25]), ([0, 0.25], [0, 1])]
    )
    best = min(exact_optimum(small(layers, None, *box, ReluBigMFormulation)) for box in pieces)
    assert best > exact_optimum(small(layers, formulation=ReluBigMFormulation)) + 1e-3
    assert solve(model).incumbent_objective == pytest.approx(best, abs=1e-7)


def test_a_mixed_integer_quadratic_model_without_networks():
    model = pyo.ConcreteModel()
    model.n, model.x = pyo.Var(domain=pyo.Integers), pyo.Var(bounds=(0, None))
    model.row = pyo.Constraint(expr=model.n + model.x <= 3.2)
    model.cost = pyo.Objective(expr=(model.n - 2.6) ** 2 + (model.x - 1) ** 2)
    results = solve(model)
    assert (model.n.value, model.x.value) == pytest.approx((2, 1))
    assert results.objective_bound == pytest.approx(0.36, abs=1e-6)
    model.row.set_value(2 * model.n == 3)
    assert solve(model).termination_condition is TerminationCondition.provenInfeasible


def test_an_empty_model():
    assert solve(pyo.ConcreteModel()).solution_status is SolutionStatus.optimal


def arc(model):
    model.source, model.sink = (Port(initialize={"x": model.nn.inputs[k]}) for k in (0, 1))
    model.odd = Arc(source=model.source, destination=model.sink)


def disjunction(model):
    x = model.nn.inputs[0]
    model.odd = Disjunction(expr=[[x <= -0.5], [x >= 0.5]])


def second_objective(model):
    model.odd = pyo.Objective(expr=model.nn.inputs[0])


def listed_domain(model):
    model.odd = pyo.Var(domain=pyo.Set(initialize=[0.5, 2, 7]))
    model.cost.expr += model.odd


@pytest.mark.parametrize("add", [arc, second_objective, listed_domain])
def test_what_it_cannot_honour_is_refused_by_name(add):
    model = small()
    add(model)
    with pytest.raises(ValueError, match="'odd"):
        solve(model)
    assert model.nn.inputs[0].value is None


def test_a_transformed_disjunction_is_solved():
    def build(formulation):
        model = small(formulation=formulation)
        disjunction(model)
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
        return model

    assert_matches_big_m(build)


def test_many_independent_networks_are_each_at_their_best():
    model, networks = pyo.ConcreteModel(), [dense([3, 6, 1], seed) for seed in range(30)]
    model.nn = OmltBlock(range(30))
    for block, layers in zip(model.nn.values(), networks, strict=True):
        embed(block, layers)
    model.cost = pyo.Objective(expr=sum(block.outputs[0] for block in model.nn.values()))
    optima = [exact_optimum(small(layers, formulation=ReluBigMFormulation)) for layers in networks]
    assert solve(model).incumbent_objective == pytest.approx(sum(optima), abs=1e-6)


def test_many_binary_inputs_mostly_reach_the_optimum():
    def build(seed, formulation):
        model = small(dense([25, 12, 8, 1], seed), 9, 0.0, 1.0, formulation)
        for variable in model.nn.inputs.values():
            variable.domain = pyo.Binary
        return model

    gaps = []
    for seed in range(4, 8):
        model, results, optimum = both(partial(build, seed))
        assert sorted(values(model.nn.inputs)) == [0] * 16 + [1] * 9
        gaps.append(results.incumbent_objective - optimum)
    assert sorted(gaps)[:3] == pytest.approx([0] * 3, abs=1e-6)
