"""Find the point that comes nearest to meeting a model's rows, by paying for each one's miss."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.outer.balls import Near
from omlt_dca.engine.outer.near import solve_near
from omlt_dca.engine.outer.series import FINAL, Series, with_objective
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array

# If rows that read no predictor must give way too, their misses cost this many times more.
PRIORITY = 100


def nearest_miss(
    model: Model, nears: Sequence[Near], soft: Array, series: Series, context: Context
) -> Array | None:
    """A point that misses only rows in the mask `soft`, and if it can only those on predictors."""
    predicted = _read_predictors(model, soft)
    choices = [soft & predicted, soft * np.where(predicted, 1, PRIORITY)]
    choices = choices[not choices[0].any() : 1 + (soft & ~predicted).any()]
    for left, weights in zip(range(len(choices), 0, -1), choices, strict=True):
        elastic, share = _elastic(model, weights), context.share(1 if left == 1 else 0.7)
        start = np.full(elastic.n_variables, np.nan)
        for found in solve_near(elastic, nears, start, series, share, FINAL, False, True).answers:
            return found.z[: model.n_variables]
    return None


def _read_predictors(model: Model, soft: Array) -> Array:
    """A mask of the rows that read a predictor's output, even inside a formula."""
    host = Host(model)
    rows, read = (
        abs(host.rows.matrix),
        np.r_[model.tree_outputs, np.zeros(host.width - host.n, bool)],
    )
    for each in host.networks.values():
        read[each.links] = not each.placement.formulas
    copied = read | ((~soft & (rows @ read > 0)) @ rows > 0)  # a formula reads copies of outputs
    read[host.responses] |= host.reads @ copied > 0
    return np.asarray(rows @ read > 0)


def _elastic(model: Model, weights: Array) -> Model:
    """The model with a slack on each side of each weighted row, and their sum as its cost.

    A miss counts as a share of the side that it misses, if that is above 1.
    """
    n, matrix = model.n_variables, model.signals.matrix
    sides = np.array([model.row_lower, model.row_upper])
    side, row = np.nonzero(np.isfinite(sides) & (weights > 0))
    count, signs = len(row), sparse.diags_array(1.0 - 2 * side)
    slacks = (signs @ picks(model.layout.rows.start + row, matrix.shape[0])).T
    wider = replace(
        model,
        lower=np.r_[model.lower, np.zeros(count)],
        upper=np.r_[model.upper, np.full(count, np.inf)],
        integer=np.r_[model.integer, np.zeros(count, bool)],
        signals=Affine(
            sparse.hstack([matrix[:, :n], slacks, matrix[:, n:]], "csr"), model.signals.offset
        ),
        trees=model.trees
        and model.trees.restated(np.arange(n), np.ones(n), np.zeros(n), n + count),
    )
    cost = np.r_[np.zeros(n), weights[row] / np.maximum(abs(sides[side, row]), 1)]
    return with_objective(wider, Affine(sparse.csr_array(cost[None]), np.zeros(1)))
