"""Drop the trees' tests that bounds decide, and keep the other cuts clear of integers' values.

XGBoost puts its thresholds on the data's own values. With  x == sum of price * binary,  the feature
then sits on a border: a margin would lose that point, and a solver's tolerance would let it take
either side. So such a cut moves a little, away from the value.
"""

from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.trees import Trees
from omlt_dca.engine.reductions.reduction import Reduction
from omlt_dca.network.graph import Array

CLEARANCE = 8  # margins


def trim_trees(model: Model) -> Reduction | None:
    """Fit the trees to the variables' bounds, and bound their outputs by their leaves."""
    if model.trees is None:
        return None
    trees = _clear_of_ties(model.trees, model).within((model.lower, model.upper), model.integer)
    lower, upper, outputs = model.lower.copy(), model.upper.copy(), trees.outputs
    low, high = (side + trees.offset for side in trees.ensemble.output_bounds)
    if ((low <= upper[outputs]) & (lower[outputs] <= high)).all():
        lower[outputs] = np.maximum(lower[outputs], low)
        upper[outputs] = np.minimum(upper[outputs], high)
    return Reduction(replace(model, lower=lower, upper=upper, trees=trees))


def _clear_of_ties(trees: Trees, model: Model) -> Trees:
    """Move the cuts away from the values that a sum of integers gives their feature."""
    ensemble, matrix = trees.ensemble, model.rows.matrix
    cut, margin = ensemble.cut.copy(), ensemble.margin.copy()
    for feature, cuts in ensemble.cuts.items():  # the engine's own rounding must not cross a cut
        margin[feature] = max(margin[feature], tolerances.FEASIBLE * (abs(cuts).max() or 1))
    equalities = model.host_rows & (model.row_lower == model.row_upper) & model.integer.any()
    for row in np.flatnonzero(equalities):
        span = slice(*matrix.indptr[row : row + 2])
        columns, weights = matrix.indices[span], matrix.data[span]
        whole = model.integer[columns]
        if (~whole).sum() != 1 or not whole.any() or columns[~whole][0] not in ensemble.cuts:
            continue
        feature, pivot = columns[~whole][0], weights[~whole][0]
        nodes = np.flatnonzero(ensemble.feature == feature)
        base = (model.row_lower[row] - model.rows.offset[row]) / pivot
        value = base + _nearest_multiple(cut[nodes] - base, -weights[whole] / pivot)
        gap, clearance = cut[nodes] - value, CLEARANCE * margin[feature]
        moved = value + np.where(gap >= 0, clearance, -clearance)
        cut[nodes] = np.where(abs(gap) < clearance, moved, cut[nodes])
    return replace(trees, ensemble=replace(ensemble, cut=cut, margin=margin))


def _nearest_multiple(targets: Array, steps: Array) -> Array:
    """For each target, the nearest whole multiple of any one of the steps."""
    multiples = np.rint(targets[:, None] / steps) * steps
    return multiples[np.arange(len(targets)), abs(multiples - targets[:, None]).argmin(axis=1)]
