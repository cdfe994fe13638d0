"""SOS sets, Piecewise, disjunctions and logical constraints, with no transformation by hand."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from omlt import OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from pyomo.gdp import Disjunct, Disjunction

from omlt_dca import ComplementarityReluFormulation
from tests.models import dense, embed, small, solve, values
from tests.support.generated import exact_optimum

OURS = ComplementarityReluFormulation


def transformed(model, name="gdp.bigm", **options):
    pyo.TransformationFactory(name).apply_to(model, **options)
    return model


def names(model):
    return [component.name for component in model.component_objects(active=True)]


@pytest.mark.parametrize(("level", "seed"), [(1, 0), (2, 1), (2, 2)])
def test_an_ordered_set_on_the_inputs(level, seed):
    layers, order = dense([4, 8, 1], seed), [2, 0, 3, 1]

    def with_window(first):
        model = small(layers, formulation=ReluBigMFormulation)
        for key in order[:first] + order[first + level :]:
            model.nn.inputs[key].fix(0)
        return exact_optimum(model)

    model = small(layers)
    weights = {key: place for place, key in enumerate(order, 1)}
    model.set = pyo.SOSConstraint(var=model.nn.inputs, sos=level, weights=weights)
    best = min(map(with_window, range(5 - level)))
    assert solve(model).incumbent_objective == pytest.approx(best)
    assert np.count_nonzero(values(model.nn.inputs).round(8)) <= level


def test_an_ordered_set_without_bounds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.set = pyo.SOSConstraint(var=m.x, sos=1)
    m.cost = pyo.Objective(expr=sum((m.x[k] - t) ** 2 for k, t in enumerate([1, -30, 2])))
    assert solve(m).incumbent_objective == pytest.approx(5)


@pytest.mark.parametrize("form", ["SOS2", "BIGM_SOS1", "INC"])
def test_a_piecewise_cost(form):
    def build(formulation, form):
        m = small(formulation=formulation)
        m.fee = pyo.Var()
        points = {"pw_pts": [-1, -0.4, 0.3, 1], "f_rule": [0.9, 0.1, 0.8, 0.5]}
        m.tariff = pyo.Piecewise(m.fee, m.nn.inputs[0], pw_constr_type="EQ", pw_repn=form, **points)
        m.cost.expr += m.fee
        return m

    optimum = exact_optimum(build(ReluBigMFormulation, "CC"))
    assert solve(build(OURS, form)).incumbent_objective == pytest.approx(optimum)


def modes(formulation, seed, xor):
    """Two modes, one with a choice of its own. Nothing states a bound on the output or the fee."""
    m = small(dense([3, 8, 1], seed), formulation=formulation)
    x, m.fee = m.nn.inputs, pyo.Var()
    m.low, m.high = Disjunct(), Disjunct()
    m.low.rows = pyo.ConstraintList(rule=[x[0] + x[1] <= -1, m.fee == 0.3])
    m.high.rows = pyo.ConstraintList(rule=[x[0] >= 0.5, m.fee == 0.1 * m.nn.outputs[0]])
    m.high.side = Disjunction(expr=[[x[2] <= -0.8], [x[2] == 0.25]])
    m.mode = Disjunction(expr=[m.low, m.high], xor=xor)
    m.cost.expr += m.fee
    return m


@pytest.mark.parametrize(("seed", "xor"), [(1, True), (2, False)])
def test_nested_disjunctions(seed, xor):
    model = modes(OURS, seed, xor)
    before = names(model)
    optimum = exact_optimum(transformed(modes(ReluBigMFormulation, seed, xor), bigM=50))
    assert solve(model).incumbent_objective == pytest.approx(optimum)
    assert names(model) == before
    (chosen,) = (d for d in (model.low, model.high) if d.indicator_var.value)
    assert all(min(row.lslack(), row.uslack()) > -1e-8 for row in chosen.rows.values())


def test_a_disjunction_is_proven_and_can_be_ruled_on():
    model, peer = modes(OURS, 0, True), modes(ReluBigMFormulation, 0, True)
    solve(model)
    name = "low" if model.low.indicator_var.value else "high"
    for each in model, peer:
        each.component(name).deactivate()
    optimum = exact_optimum(transformed(peer, bigM=50))
    assert solve(model, rel_gap=1e-6).objective_bound == pytest.approx(optimum, abs=1e-5)
    model.component(name).indicator_var.unfix()
    with pytest.raises(ValueError, match="fix its indicator_var to False"):
        solve(model)


def test_a_bound_that_only_the_disjuncts_state_holds():
    m = pyo.ConcreteModel()
    m.x, m.y, m.spare = pyo.Var(), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.mode = Disjunction(expr=[[m.x <= 3, m.y == 0, m.spare == 7], [m.x <= 3, m.y == 1]])
    m.cost = pyo.Objective(expr=m.y - m.x)
    assert solve(m).incumbent_objective == pytest.approx(-3)
    assert m.spare.value == pytest.approx(7)


def test_networks_in_disjuncts_need_no_bounds_on_their_outputs():
    m = pyo.ConcreteModel()
    m.z, m.unit, networks = pyo.Var(), Disjunct([0, 1]), [dense([3, 6, 1], k) for k in (0, 1)]
    for unit, layers in zip(m.unit.values(), networks, strict=True):
        unit.nn = OmltBlock()
        embed(unit.nn, layers)
        unit.link = pyo.Constraint(expr=m.z == unit.nn.outputs[0])
    m.choice, m.cost = Disjunction(expr=list(m.unit.values())), pyo.Objective(expr=m.z)
    results = solve(m)
    optima = [exact_optimum(small(layers, formulation=ReluBigMFormulation)) for layers in networks]
    assert results.incumbent_objective == pytest.approx(min(optima))
    assert results.solver_log.splitlines()[1].endswith(" 12 neurons")  # so every row has its M


STATEMENTS = [
    lambda a, b, c, d: pyo.land(a.implies(b), pyo.lor(c, ~d), a.xor(d)),
    lambda a, b, c, d: pyo.exactly(2, a, b, c, d).equivalent_to(pyo.land(a, ~b)),
    lambda a, b, c, d: ~pyo.atmost(1, a.xor(b), c.equivalent_to(d), a),
    lambda a, b, c, d: pyo.atleast(3, a, b, c, d).implies(pyo.lor(pyo.land(a, ~c), False)),
]


@pytest.mark.parametrize("statement", STATEMENTS)
def test_a_logical_constraint_has_its_truth_table(statement):
    m = pyo.ConcreteModel()
    m.y = pyo.BooleanVar(range(4))
    m.rule = pyo.LogicalConstraint(expr=statement(*m.y.values()))
    assert solve(m).solution_loader.get_number_of_solutions() and pyo.value(m.rule.expr)
    for truths in itertools.product([False, True], repeat=4):
        for variable, truth in zip(m.y.values(), truths, strict=True):
            variable.fix(truth)
        assert solve(m).solution_loader.get_number_of_solutions() == pyo.value(m.rule.expr)


def switched(formulation, off_cost, attach_first=True):
    m = pyo.ConcreteModel()
    m.z, on, m.off = pyo.Var(bounds=(-10, 10)), Disjunct(concrete=True), Disjunct()
    if attach_first:
        m.on = on
    on.nn = OmltBlock()
    embed(on.nn, dense([3, 6, 1]), formulation=formulation)
    m.on = on
    on.nn.outputs[0].bounds = on.nn.scaled_outputs[0].bounds = (-10, 10)
    on.link, m.off.link = (pyo.Constraint(expr=m.z == y) for y in (on.nn.outputs[0], off_cost))
    m.choice, m.cost = Disjunction(expr=[on, m.off]), pyo.Objective(expr=m.z)
    return m


@pytest.mark.parametrize(
    ("way", "off_cost"),
    [("gdp.bigm", 3), ("gdp.hull", 3), ("gdp.hull", -9), ("as it is", -9), ("attached later", 3)],
)
def test_a_network_inside_a_disjunct(way, off_cost):
    model = switched(OURS, off_cost, way != "attached later").clone()
    results = solve(transformed(model, way) if way.startswith("gdp") else model)
    on_cost = exact_optimum(small(dense([3, 6, 1]), formulation=ReluBigMFormulation))
    assert results.incumbent_objective == pytest.approx(min(on_cost, off_cost))
    assert model.on.indicator_var.value is (on_cost < off_cost)
    assert model.on.nn.layer[0].y[0].value is not None
    model.pprint(io.StringIO())


def test_what_logic_cannot_hold_is_refused_by_name():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.y.implies(m.x >= 1))
    with pytest.raises(ValueError, match=r"'rule'.*Disjunct"):
        solve(m)


def test_a_fixed_value_far_beyond_a_disjuncts_row():
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(), pyo.Var(bounds=(0, 5))
    m.x.fix(3e9)  # so the row gets a slack, and has no variable
    m.choice = Disjunction(expr=[[m.x <= 1], [m.fee >= 2]])
    m.cost = pyo.Objective(expr=m.fee)
    assert solve(m).incumbent_objective == pytest.approx(2)
