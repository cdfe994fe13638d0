"""Small tables, models around fitted estimators, and the cells of trees by brute force."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from omlt import OmltBlock
from pyomo.contrib.solver.common.factory import SolverFactory

from omlt_dca import ComplementarityReluFormulation


def samples(count=120, width=3, seed=0):
    """Points in [-1, 1], and a bumpy function of them."""
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, (count, width))
    return x, np.sin(x @ random.normal(0, 2, (width, 4))).sum(axis=1)


def shop(count=200, seed=0):
    """A table with a number, an integer, strings and a Boolean, and its demand."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "unit price": random.uniform(0, 2, count),
            "month": random.choice([1, 2, 3, 7, 12], count),
            "city": random.choice(["Oslo", "Lima", "Pune"], count),
            "open": random.random(count) < 0.5,
        }
    )
    bonus = (table.city == "Lima") * table["unit price"] + 0.3 * table.open
    return table, 4 - 2 * table["unit price"] + np.cos(table.month) + bonus


def around(network):
    model = pyo.ConcreteModel()
    model.nn = OmltBlock()
    model.nn.build_formulation(ComplementarityReluFormulation(network))
    return model


def solve(model, solver="dca", **options):
    options = {"raise_exception_on_nonoptimal_result": False, **options}
    return SolverFactory(solver).solve(model, **options)


def point(block):
    return np.array([[variable.value for variable in block.inputs.values()]])


def cells(estimator, lower=-1.0, upper=1.0):
    """(lower corners, upper corners) of each cell, from scikit-learn's own thresholds."""
    trees = [each.tree_ for each in np.ravel(getattr(estimator, "estimators_", [estimator]))]
    sides = []
    for k in range(estimator.n_features_in_):
        cuts = np.concatenate([tree.threshold[tree.feature == k] for tree in trees])
        sides.append(
            list(itertools.pairwise(np.unique(np.r_[lower, upper, cuts.clip(lower, upper)])))
        )
    corners = np.array(list(itertools.product(*sides)))
    return corners[..., 0], corners[..., 1]
