"""The moves of the local searches keep what they promise."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from omlt import OmltBlock
from scipy import sparse
from sklearn.tree import DecisionTreeRegressor

from omlt_dca import ComplementarityReluFormulation, load_sklearn
from omlt_dca.engine import portfolio
from omlt_dca.engine.heuristics.moves.choices import Choices
from omlt_dca.engine.heuristics.moves.leaves import Leaves
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.trees import LEAF, Ensemble


def test_one_jump_reaches_every_leaf_from_any_point():
    rng, factors = np.random.default_rng(0), np.array([2.0, -1.0, 0.25])
    data = np.c_[rng.random((400, 2)), rng.integers(9, size=400)] * factors + 1
    model = DecisionTreeRegressor(max_depth=5, random_state=0).fit(data, rng.random(400))
    tree, nodes = model.tree_, np.arange(model.tree_.node_count)
    leaf = tree.children_left < 0
    children = np.where(leaf, nodes, [tree.children_left, tree.children_right]).T
    roots = np.r_[0, np.full(10_000, nodes[-1])]  # all the other trees are single leaves
    parts = np.where(leaf, LEAF, tree.feature), tree.threshold, children, roots
    ensemble = Ensemble(*parts, sparse.csr_array(tree.value[:, 0]), np.full(3, 1e-6))
    copies = Affine(sparse.csr_array(np.diag(factors)), np.ones(3))
    leaves = Leaves(ensemble, copies, (np.zeros(3), np.array([1, 1, 8])), np.arange(3) == 2)

    for start in (data[:5] - 1) / factors:
        u, chain = np.tile(start[:, None], 2000), np.arange(2000)
        variables, steps = leaves.jumps(u, chain, rng.random(2000))
        np.add.at(u, (variables, chain), steps)
        assert set(model.apply(u.T * factors + 1)) == set(nodes[leaf])
        assert (u[2] == u[2].round()).all() and u.min() >= 0


def test_relabelling_keeps_one_member_in_each_choice():
    rng, members = np.random.default_rng(0), sparse.csr_array(np.kron(np.eye(8), np.ones(3)))
    choices = Choices(members, np.zeros(8, bool), sparse.csr_array((24, 1)))
    before = choices.winners(rng.random((24, 50))) * 1.0
    after = choices.relabelled(before, rng)
    assert (members @ after == 1).all() and (after != before).any()
    for gained in (after > before).T:
        assert len(set(choices.label[:-1][gained])) <= 1


def test_blocks_of_trees_take_the_least_change_that_pays(monkeypatch):
    """A block pays only if six of its inputs pass a half. The budget barely serves three."""
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=8)))
    tree = DecisionTreeRegressor(random_state=0).fit(corners, corners[:, :6].prod(axis=1))
    definition, m = load_sklearn(tree, lower=0, upper=1), pyo.ConcreteModel()
    m.site = OmltBlock(range(8))
    for block in m.site.values():
        block.build_formulation(ComplementarityReluFormulation(definition))
    spent = sum(x for block in m.site.values() for x in block.inputs.values())
    m.budget = pyo.Constraint(expr=spent <= 9.001)
    m.paid = pyo.Objective(expr=sum(b.outputs[0] for b in m.site.values()), sense=pyo.maximize)
    monkeypatch.setattr(portfolio, "HEURISTICS", [portfolio.Menus])
    pyo.SolverFactory("dca").solve(m, options={"time_limit": 2})
    assert pyo.value(m.paid) == pytest.approx(3)
