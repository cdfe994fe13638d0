"""After any of Pyomo's transformations, dca gives the right answer or a refusal by name."""

import math
from functools import cache

import pyomo.environ as pyo
import pytest
from omlt.neuralnet import ReluBigMFormulation
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from omlt_dca import ComplementarityReluFormulation
from tests.models import dense, small, solve
from tests.support.generated import exact_optimum
from tests.test_formulation import assert_rows_hold

# These keep the optimum, and dca must find it.
EXACT = {
    "contrib": "aggregate_vars compute_disj_var_bounds constraints_to_var_bounds "
    "deactivate_trivial_constraints detect_fixed_vars induced_linearity init_vars_midpoint "
    "init_vars_zero integer_to_binary logical_to_disjunctive propagate_eq_var_bounds "
    "propagate_fixed_vars propagate_zero_sum remove_zero_terms",
    "core": "expand_connectors fix_integer_vars logical_to_linear relax_integer_vars scale_model "
    "tighten_constraints_from_vars",
    "dae": "collocation finite_difference",
    "gdp": "bigm bilinear binary_multiplication bound_pretransformation hull",
    "mpec": "nl simple_disjunction simple_nonlinear standard_form",
    "network": "expand_arcs",
}


def build(formulation, choice=False):
    m = small(dense([2, 4, 1], 3), formulation=formulation)
    x = m.nn.inputs
    m.u, m.w = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(0, 3), domain=pyo.Integers, initialize=0)
    m.copy, m.cap = pyo.Constraint(expr=m.u == x[1]), pyo.Constraint(expr=x[0] + m.u <= 0.4)
    m.cost.expr += m.w
    m.nn.outputs[0].setlb(-50)  # so that a relaxation has an answer, and a wrong one
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(x[0], 5), (m.nn.outputs[0], 2)])
    if choice:
        m.choice = Disjunction(expr=[[x[0] <= -0.9], [x[0] >= 0.2, x[0] <= 0.3]])
    return m


@cache
def optimum(choice=False):
    model = build(ReluBigMFormulation, choice)
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    return exact_optimum(model)


def apply(name, model, **options):
    pyo.TransformationFactory(name).apply_to(model, **options)
    return model


@pytest.mark.parametrize("name", [f"{g}.{name}" for g in EXACT for name in EXACT[g].split()])
def test_the_optimum_survives(name):
    choice = name.startswith("gdp") or "disj_var" in name
    model = apply(name, build(ComplementarityReluFormulation, choice))
    assert solve(model, starts=16).incumbent_objective == pytest.approx(optimum(choice))
    if not choice:
        assert_rows_hold(model, 1e-7)


@pytest.mark.parametrize("name", ["core.add_slack_variables", "core.lp_dual"])
def test_those_that_cannot_take_a_pair_say_so(name):
    with pytest.raises(ValueError, match=r"nn\.layer\[0\]\.pair"):
        pyo.TransformationFactory(name).create_using(build(ComplementarityReluFormulation))


@pytest.mark.parametrize(("part", "variables"), [("affine", 4), ("y", 20)])
def test_scaling_factors_inside_the_block(part, variables):
    model, scaling = build(ComplementarityReluFormulation), "core.scale_model"
    model.scaling_factor[model.nn.layer[0].component(part)] = 3.7
    results = solve(scaled := pyo.TransformationFactory(scaling).create_using(model), starts=16)
    pyo.TransformationFactory(scaling).propagate_solution(scaled, model)
    assert model.cost() == pytest.approx(optimum())
    assert_rows_hold(model)
    assert int(results.solver_log.splitlines()[1].split()[0]) <= variables


def test_an_aggregated_neuron_keeps_its_pair():
    def tied():
        model = build(ComplementarityReluFormulation)
        model.twin = pyo.Var(range(4))
        model.tie = pyo.Constraint(range(4), rule=lambda m, k: m.twin[k] == m.nn.layer[0].v[k])
        return model

    results = solve(apply("contrib.aggregate_vars", tied()), starts=16)
    assert results.incumbent_objective == pytest.approx(optimum())


def test_a_relaxed_product_is_solved_as_it_stands():
    m = own_pair(lambda x, y: (x >= 0, y >= 0))
    m.cost.expr = -m.x - m.y
    apply("mpec.simple_nonlinear", m, mpec_bound=2.0)
    assert solve(m).incumbent_objective == pytest.approx(-20.1)


def own_pair(sides):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-20, 20)), pyo.Var(bounds=(-20, 20))
    m.pair = Complementarity(expr=complements(*sides(m.x, m.y)))
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y - 3) ** 2)
    return m


@pytest.mark.parametrize("name", [None, "mpec.nl", "mpec.standard_form"])
@pytest.mark.parametrize(
    ("sides", "expected"),
    [
        (lambda x, y: (x >= 0, y >= 0), 4),
        (lambda x, y: (x <= 5, y - x >= 0), 0.5),
        (lambda x, y: (x >= 1, y <= 7), 1),
        (lambda x, y: (pyo.inequality(0, x, 4), y), 4),
        (lambda x, y: (pyo.inequality(-math.inf, x, 1), y), 10),
        (lambda x, y: (pyo.inequality(1, x, math.inf), y), 1),
        (lambda x, y: (x + y == 1, y), 8),
    ],
)
def test_the_users_own_pairs(sides, expected, name):
    model = own_pair(sides)
    if (expected, name) == (10, "mpec.nl"):  # which writes the infinite bound into a row
        with pytest.raises(IncompatibleModelError, match="infinite coefficient"):
            solve(apply(name, model))
        return
    results = solve(apply(name, model) if name else model, starts=32)
    assert results.incumbent_objective == pytest.approx(expected)


def test_a_pair_that_scaling_left_behind_is_refused():
    model = own_pair(lambda x, y: (x >= 1, y >= 0))
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.x] = 10
    with pytest.raises(IncompatibleModelError, match="'pair'"):
        solve(apply("core.scale_model", model))
