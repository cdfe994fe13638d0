"""Drop rows that bounds can stand for, and fix variables that are best at a bound."""

from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.boxes import integral_bounds
from omlt_dca.engine.problem.implied_bounds import implied_box
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.settings import OTHER_SCALE, ROUNDS
from omlt_dca.engine.reductions.reduction import Reduction, with_rows


def drop_idle_parts(model: Model) -> Reduction | None:
    """Singleton rows, redundant rows and dual fixing, as in any MIP solver's presolve."""
    matrix, n, count = model.rows.matrix, model.n_variables, len(model.row_lower)
    row = np.repeat(np.arange(count), np.diff(matrix.indptr))
    own = matrix.indices < n
    row, column, weight = row[own], matrix.indices[own], matrix.data[own]
    low, high = model.row_lower - model.rows.offset, model.row_upper - model.rows.offset
    plain = model.host_rows & (np.bincount(row, model.tree_outputs[column], count) == 0)
    loose = ~(model.network_inputs | model.features | model.tree_outputs)
    loose[model.residuals.matrix.indices[model.residuals.matrix.indices < n]] = False
    lower, upper = integral_bounds(model.lower, model.upper, model.integer, tolerances.INTEGER)
    if model.integer.any():  # a binary that the rows decide turns its big-M rows into bounds
        lower, upper = np.where(model.integer, implied_box(model), [lower, upper])
    kept, cost = np.ones(count, dtype=bool), model.linear_cost[:n]
    for _ in range(ROUNDS):
        before, moving = kept.sum() + (lower < upper).sum(), (lower < upper)[column]
        single = kept & plain & (np.bincount(row, moving, count) == 1)
        fixed_part = np.bincount(row, np.where(moving, 0, weight * lower[column]), count)
        at = single[row] & moving
        ends = np.sort((np.array([low, high]) - fixed_part)[:, row[at]] / weight[at], axis=0)
        np.maximum.at(lower, column[at], ends[0])
        np.minimum.at(upper, column[at], ends[1])
        lower, upper = integral_bounds(lower, upper, model.integer, tolerances.FINEST_GAP)
        if (lower > upper).any() or (low > high).any():
            return None  # for a proof to judge, with its margin and the rows' names
        terms = weight * lower[column], weight * upper[column]
        least, most = (np.bincount(row, end(*terms), count) for end in (np.minimum, np.maximum))
        kept &= ~(single | (plain & (least >= low) & (most <= high)))
        for sign, bound in (1, lower), (-1, upper):
            blocks = kept[row] & np.isfinite(np.where(sign * weight > 0, low[row], high[row]))
            # With no cost, a far bound would be an odd value to return.
            wanted = (sign * cost > 0) | ((cost == 0) & (abs(bound) <= OTHER_SCALE))
            free = loose & wanted & np.isfinite(bound) & (np.bincount(column, blocks, n) == 0)
            lower[free] = upper[free] = bound[free]
        if kept.sum() + (lower < upper).sum() == before:
            break
    if kept.all() and np.array_equal([lower, upper], [model.lower, model.upper]):
        return None
    rows = np.flatnonzero(kept)
    return Reduction(replace(with_rows(model, rows), lower=lower, upper=upper), rows=rows)
