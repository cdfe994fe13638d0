"""The pieces of the routes for hosts, each against a direct computation."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse

from omlt_dca.engine.backends.active_set import ActiveSet
from omlt_dca.engine.backends.interior import InteriorPoint
from omlt_dca.engine.backends.program import Program, Status
from omlt_dca.engine.backends.tangents import Epigraph
from omlt_dca.engine.backends.warm import WarmProgram
from omlt_dca.engine.local.hosts.completion import InputSampler
from omlt_dca.engine.local.moves import Climber
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.lattice import Lattice
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.engine.problem.problem import prepare
from omlt_dca.engine.problem.stacking import stack_placements
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.limits import Limits, Reason, Stop
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Layer, Network


def network(rng, inputs, activation="relu"):
    hidden = Layer(((0, rng.normal(size=(5, inputs))),), rng.normal(size=5) / 3, activation)
    return Network(inputs, (hidden, Layer(((1, rng.normal(size=(1, 5))),), np.zeros(1))))


def model_of(placements, upper, integer=False, rows=(), cost=()):
    """Minimise the networks' outputs plus `cost`. A row is ({column: weight}, lower, upper)."""
    n = len(upper)
    outputs = n + 6 * np.arange(len(placements)) + 5
    matrix = sparse.lil_array((1 + len(rows), outputs[-1] + 1))
    for k, weights in enumerate([dict.fromkeys(outputs, 1) | dict(cost), *(r[0] for r in rows)]):
        matrix[k, list(weights)] = list(weights.values())
    sides = (np.array([row[k] for row in rows], dtype=float) for k in (1, 2))
    signals, integer = Affine(matrix.tocsr(), np.zeros(1 + len(rows))), np.resize(integer, n)
    return Model(
        np.zeros(n), np.array(upper, float), integer, tuple(placements), signals, 0, *sides
    )


def host_of(model):
    return Host(prepare(model, np.full(model.n_variables, np.nan)))


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_a_hosts_tangent_matches_finite_differences(activation):
    rng = np.random.default_rng(0)
    placements = [Placement(network(rng, 2, activation), np.arange(k, k + 2)) for k in (0, 2)]
    host, z = host_of(model_of(placements, [1] * 5)), rng.random(5)
    steps = host.network.forward(z[:, None] + 1e-7 * np.eye(5)) - host.network.forward(z)[:, None]
    assert host.tangent(z).matrix.toarray() == pytest.approx(steps / 1e-7, abs=1e-5)
    assert host.tangent(z)(z) == pytest.approx(host.network.forward(z))
    assert host.parts[0].tolist() == [0, 0, 1, 1, -1]
    assert host.pressed_down.all() and not host.pressed_up.any()


def test_stacking_keeps_the_signals_and_leaves_a_fed_network_apart():
    rng = np.random.default_rng(0)
    placements = [Placement(network(rng, 2), np.arange(2 * k, 2 * k + 2)) for k in range(40)]
    feed = {7: 1.0, 80 + 5: -1.0}, 0, 0  # the first network's output is an input of the fourth
    model = model_of(placements, [1] * 80, rows=[feed, ({80 + 6 * 9 + 2: 2.0, 3: 1.0}, 0, 1)])
    stacked, z = stack_placements(model), rng.random(80)
    assert sorted(len(p.inputs) for p in stacked.placements) == [2, 78]
    assert stacked.signals(stacked.columns(z)) == pytest.approx(model.signals(model.columns(z)))


def test_moves_carry_a_categorys_value_along():
    rng, values = np.random.default_rng(1), [2, 3, 7]
    rows = [({1: 1, 2: 1, 3: 1}, 1, 1), ({0: -1} | dict(zip([1, 2, 3], values, strict=True)), 0, 0)]
    model = model_of([Placement(network(rng, 2), np.array([0, 4]))], [7, 1, 1, 1, 40], True, rows)
    lattice = Lattice(host := host_of(model))
    assert lattice.free.tolist() == [1, 2, 3, 4]
    u, _ = Climber(lattice).climb(np.array([1.0, 0, 0, 20]), rng, Context())
    forward = model.placements[0].network.forward
    best = min(itertools.product(values, range(41)), key=lambda point: forward(np.array(point))[0])
    assert host.problem.units.unscaled(lattice.point(u))[[0, 4]].tolist() == list(best)


def test_propagation_completes_the_inputs_that_are_far_enough_from_a_point():
    rows = [
        ({0: 1, 1: -1, 2: 1}, 0.5, 0.5),  # x - 0.5 = above - below
        ({1: 1, 3: -1}, -np.inf, 0),
        ({2: 1, 3: 1}, -np.inf, 1),
        ({1: 1, 2: 1}, 0.3, np.inf),
    ]
    placement = Placement(network(np.random.default_rng(0), 1), np.array([0]))
    host = host_of(model_of([placement], [1] * 4, [False, False, False, True], rows))
    units, samples = host.problem.units, np.array([0.1, 0.3, 0.6, 0.9])
    completed = InputSampler(host).complete((samples[None] - units.shift[0]) / units.variables[0])
    points = np.array([units.unscaled(z) for z in completed[:4].T])
    assert points == pytest.approx(np.array([[0.1, 0, 0.4, 0], [0.9, 0.4, 0, 1]]), abs=1e-4)


def box_qp(n, dense=True):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n, n))
    squares = Affine(np.eye(n), -rng.normal(size=n))
    ones, rows = np.ones(n), rows if dense else sparse.csr_array(rows)
    return Program(0 * ones, rows, -ones, ones, -ones, ones, squares)


def test_tangents_lie_below_the_squares_and_touch_them():
    program, rng = box_qp(4), np.random.default_rng(1)
    epigraph, touched = Epigraph.of(program), rng.normal(size=4)
    rows, ceilings = epigraph.tangents(touched)
    for x in (touched, *rng.normal(size=(20, 4))):
        room = ceilings - rows @ np.r_[x, program.squares(x) ** 2 / 2]
        assert room == pytest.approx((x - touched) ** 2 / 2)


def test_a_warm_program_forgets_dropped_cuts_and_keeps_the_others_in_order():
    ones = np.ones(2)
    lp = WarmProgram(
        Program(ones, sparse.csr_array((0, 2)), ones[:0], ones[:0], 0 * ones, 9 * ones)
    )
    lp.add_cuts(sparse.csr_array(np.tile([1.0, 0], (200, 1))), np.linspace(1, 5, 200))
    assert lp.solve(Limits()).x == pytest.approx([5, 0])
    lp.keep_cuts(np.arange(200) == 0)
    assert lp.solve(Limits()).x == pytest.approx([1, 0])
    lp.add_cuts(sparse.csr_array([[0, 2.0]]), np.array([4.0]))
    found = lp.solve(Limits())
    assert found.x == pytest.approx([1, 2]) and found.multipliers == pytest.approx([1, 0.5])


@pytest.mark.parametrize("dense", [True, False])
def test_piqp_stops_when_no_time_is_left_and_a_limit_changes_no_answer(dense):
    program = box_qp(230, dense)
    hessian, cost = program.quadratic()
    solver = InteriorPoint(program, hessian, None)
    assert solver.solve(cost, 1e6).x == pytest.approx(solver.solve(cost, math.inf).x, abs=1e-9)
    with pytest.raises(Stop) as stop:
        solver.solve(cost, -1.0)
    assert stop.value.reason is Reason.TIME_LIMIT


def test_a_reused_daqp_workspace_takes_the_limit_of_each_solve():
    program = box_qp(150)
    hessian, cost = program.quadratic()
    solver = ActiveSet(program, hessian, None)
    assert solver.solve(cost, math.inf).status is Status.OPTIMAL
    assert solver.solve(-cost, -1.0).status is Status.FAILED
    assert solver.solve(-cost, math.inf).status is Status.OPTIMAL


def test_piqp_solves_a_sparse_chain_of_differences():
    n, ones = 30, np.ones(30)
    differences = sparse.csr_array(np.diff(np.eye(n), axis=0))
    cost, rows = np.r_[0.01, np.zeros(n - 2), -0.01], sparse.csr_array(ones[None])
    squares = Affine(differences, np.zeros(n - 1))
    program = Program(cost, rows, np.zeros(1), np.zeros(1), -ones, ones, squares)
    found = InteriorPoint(program, program.quadratic()[0], None).solve(cost, math.inf)
    assert found.x == pytest.approx(0.01 * (np.arange(n) - 14.5), abs=1e-7)
