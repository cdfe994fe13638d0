"""Presolve keeps every feasible point, admits no other, and removes the large numbers."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.engine.problem.presolve import presolve
from omlt_dca.engine.problem.problem import prepare
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Layer, Network

RELU = Network(
    1, (Layer(((0, np.eye(1)),), np.zeros(1), "relu"), Layer(((1, np.eye(1)),), np.ones(1)))
)


def model_of(rows, row_lower, row_upper, lower, upper, integer):
    """Its columns are the variables, relu(z0) and relu(z0) + 1."""
    rows = sparse.csr_array(rows, dtype=float)
    matrix = sparse.vstack([sparse.csr_array((1, rows.shape[1])), rows], format="csr")
    signals, placements = (
        Affine(matrix, np.zeros(matrix.shape[0])),
        (Placement(RELU, np.array([0])),),
    )
    lower, upper, row_lower, row_upper = (
        np.array(v, float) for v in (lower, upper, row_lower, row_upper)
    )
    return Model(lower, upper, np.array(integer), placements, signals, 0, row_lower, row_upper)


def feasible(model, points):
    inside = ((model.lower <= points.T) & (model.upper >= points.T)).all(axis=1)
    columns = np.vstack([points, *RELU.trace(points[:1])[1][1:]])
    return inside & (model.violations(model.signals(columns)) <= 1e-6).all(axis=0)


def test_the_feasible_points_stay_the_same():
    grid = np.array(list(itertools.product(np.arange(-3, 3.1, 0.25), range(2), range(-1, 4)))).T
    shrunk = solvable = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rows = rng.integers(-2, 3, (3, 5)).astype(float)
        rows[:, 1:3] *= rng.choice([0, 1, 1e6], (3, 2))
        level = rows[:, 1:3] @ [rng.integers(2), rng.choice([0, 2])] + rng.integers(-2, 3, 3)
        upward = rng.random(3) < 0.5
        sides = (
            np.r_[np.where(upward, -np.inf, level), -2],
            np.r_[np.where(upward, level, np.inf), 2],
        )
        box = [-1e9, 0, 0], [1e9, 1, 2]
        model = model_of(np.vstack([rows, np.eye(1, 5)]), *sides, *box, [False, True, True])
        tight = presolve(model)
        assert (feasible(tight, grid) == feasible(model, grid)).all()
        solvable += feasible(model, grid).any()
        shrunk += abs(tight.rows.matrix).sum() < abs(model.rows.matrix).sum() - 1e5
    assert solvable >= 20 and shrunk >= 20


@pytest.mark.parametrize("sign", [1, -1])
def test_a_big_m_shrinks_to_the_networks_range(sign):
    # output <= 1.5 + 1e8 b, with an output in [1, 3] because a row holds the input below 2.
    sides = ([-np.inf], [1.5]) if sign > 0 else ([-1.5], [np.inf])
    rows = [sign * np.array([0, -1e8, 0, 1]), [1, 0, 0, 0]]
    model = model_of(rows, [*sides[0], -2], [*sides[1], 2], [-1e19, 0], [1e19, 1], [False, True])
    tight = presolve(model)
    assert 1.5 < abs(tight.rows.matrix[0, 1]) < 1.6
    assert -2.1 < tight.lower[0] < -2 and 2 < tight.upper[0] < 2.1


def test_a_big_m_fixes_the_binary_that_it_forces():
    model = model_of([[1, 1e8, 0, 0]], [1.5], [np.inf], [0, 0], [1, 1], [False, True])
    assert presolve(model).lower[1] == 1


def test_a_model_whose_matrix_came_unsorted_is_not_scrambled_when_scipy_sorts_its_host():
    model = model_of([[1, 2, 3, 0, 4]], [0], [9], [0] * 3, [1] * 3, [False] * 3)
    matrix = model.signals.matrix
    backwards = sparse.csr_array((matrix.data[::-1].copy(), [4, 2, 1, 0], matrix.indptr), (2, 5))
    model = replace(model, signals=Affine(backwards, model.signals.offset))
    assert abs(Host(model).signals.matrix).toarray()[1].tolist() == [1, 2, 3, 4]
    assert model.signals.matrix.toarray()[1].tolist() == [1, 2, 3, 0, 4]


def test_a_network_that_reads_a_long_sum_gets_the_unit_of_its_own_range():
    """Random values of the 40 terms add up to far more than the sum's bound."""
    count = 40
    total = np.r_[-1, np.ones(count), 0, 0]
    box = np.zeros(1 + count), np.full(1 + count, 24)
    model = model_of([total], [0], [0], *box, np.arange(1 + count) > 0)
    neuron = prepare(model, np.full(1 + count, np.nan), every_neuron=True).neuron_units
    alone = model_of([0 * total], [0], [0], *box, np.arange(1 + count) > 0)
    expected = prepare(alone, np.full(1 + count, np.nan), every_neuron=True).neuron_units
    assert neuron == pytest.approx(expected, rel=0.3)
