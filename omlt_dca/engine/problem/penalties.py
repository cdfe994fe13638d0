"""Restate penalties so that the solvers' tolerances cannot be traded against their weights."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.model import Model
from omlt_dca.network.bounds import ROUNDING
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Matrix


def bound_absolute_values(model: Model, slacks: Array) -> tuple[Model, Matrix]:
    """Give each of the variables `slacks` the lower bound that a pair of its rows implies.

    From  s >= a + g(z)  and  s >= b - g(z)  follows  s >= (a + b) / 2. Without that bound, a weight
    of 1e8 on s would turn the rows' tolerance into a visible gain. The matrix (variables x rows)
    says how much of each row makes up each new bound, and so of the bound's multiplier.
    """
    rows, n = model.rows, model.n_variables
    entries = rows.matrix[:, slacks].tocoo()
    row, variable, weight = entries.row, slacks[entries.col], entries.data
    side = np.where(weight > 0, model.row_lower[row], model.row_upper[row])
    # Opposite functions g have opposite values at a random point.
    point = np.random.default_rng(0).uniform(1, 2, model.n_columns)
    g = point[variable] - (rows.matrix @ point)[row] / weight
    size = (abs(rows.matrix) @ point)[row] / abs(weight)
    order = np.lexsort((abs(g), variable))
    order = order[np.isfinite(side[order])]
    one, other = order[:-1], order[1:]
    paired = (variable[one] == variable[other]) & (abs(g[one] + g[other]) <= ROUNDING * size[one])
    constant = (side - rows.offset[row]) / weight
    pairs = np.array([one[paired], other[paired]])
    pairs = pairs[:, constant[pairs].mean(axis=0) > model.lower[variable[pairs[0]]]]
    pairs = pairs[:, np.unique(variable[pairs[0]], return_index=True)[1]]
    lower, bounded = model.lower.copy(), variable[pairs[0]]
    lower[bounded] = np.minimum(constant[pairs].mean(axis=0), model.upper[bounded])
    used = pairs.ravel()
    shares = sparse.csr_array(
        (0.5 / weight[used], (variable[used], row[used])), (n, len(rows.offset))
    )
    return replace(model, lower=lower), shares


def lift_residuals(model: Model, lifted: Array) -> Model:
    """Give each of these residuals a variable t of its own, with the row  residual - t = 0.

    A penalty  w (a'z - b)^2  then has a Hessian of 1 in place of w, and becomes the row
    a'z - b = t / sqrt(2 w), which holds almost exactly. New variables and rows come last.
    """
    if not (count := len(lifted)):
        return model
    n, matrix, chosen = model.n_variables, model.signals.matrix, 1 + lifted
    kept = np.ones(matrix.shape[0])
    kept[chosen] = 0
    old = sparse.vstack([sparse.diags_array(kept) @ matrix, matrix[chosen]], format="csr")
    places = np.r_[chosen, len(kept) + np.arange(count)], np.tile(np.arange(count), 2)
    new = sparse.csr_array((np.repeat([1.0, -1.0], count), places), (old.shape[0], count))
    joined = sparse.hstack([old[:, :n], new, old[:, n:]], format="csr")
    joined.eliminate_zeros()
    return replace(
        model,
        lower=np.r_[model.lower, np.full(count, -np.inf)],
        upper=np.r_[model.upper, np.full(count, np.inf)],
        integer=np.r_[model.integer, np.zeros(count, dtype=bool)],
        signals=Affine(joined, np.r_[kept * model.signals.offset, model.signals.offset[chosen]]),
        row_lower=np.r_[model.row_lower, np.zeros(count)],
        row_upper=np.r_[model.row_upper, np.zeros(count)],
    )
