"""Presolve: the same feasible points, described without numbers that are larger than need be.

It narrows bounds that the rows and the networks' ranges make idle, and shrinks big-M coefficients.
Variables and rows keep their places. Each new bound or row keeps a margin wherever it differs from
the user's, so it is never active there, and the multipliers are those of the model as written.
"""

from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.implied_bounds import Propagator, propagate
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.settings import IDLE, MARGIN, POINT
from omlt_dca.network.bounds import ROUNDING, product_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Box

SHRINKAGE = 4.0  # a coefficient is left as it is unless it shrinks by this factor


def presolve(model: Model, cutoff: float = np.inf) -> Model:
    """The model with tighter bounds and big-Ms. It may lose points that cost more than `cutoff`."""
    bounds = abs(np.r_[model.lower, model.upper])
    wide = (np.isfinite(bounds) & (bounds > IDLE)).any()
    if not (wide or model.integer.any() or np.isfinite(cutoff)):
        return model
    lower, upper = columns = _close_squares(model, cutoff) or _propagate(model, cutoff)
    n = model.n_variables
    model = _with_bounds(model, lower[:n], upper[:n], close_open_sides=np.isfinite(cutoff))
    return _tighten_coefficients(model, columns) if model.integer.any() else model


def _close_squares(model: Model, cutoff: float) -> Box | None:
    """Bounds on unbounded variables whose squares in the cost outgrow the networks, if they do.

    A piecewise-linear network grows at most linearly. So if the cut-off shrinks a huge box around
    such variables to a small one, it would shrink any larger box too.
    """
    squared = np.isin(np.arange(model.n_variables), model.residuals.matrix.indices)
    open_ended = squared & np.isinf(model.upper - model.lower)
    linear = all(placement.network.piecewise_linear for placement in model.placements)
    if np.isinf(cutoff) or not (linear and open_ended.any()):
        return None
    huge = np.where(open_ended, tolerances.INFINITE_BOUND, np.inf)
    boxed = replace(
        model, lower=np.maximum(model.lower, -huge), upper=np.minimum(model.upper, huge)
    )
    columns = _propagate(boxed, cutoff)
    ends = np.array(columns)[:, : model.n_variables][:, open_ended]
    return columns if abs(ends).max() < tolerances.INFINITE_BOUND**0.5 else None


def _propagate(model: Model, cutoff: float) -> Box:
    """Bounds on all the columns, from all the rows and from  cost <= cutoff."""
    if np.isinf(cutoff):
        rows = Propagator(model.rows, model.row_lower, model.row_upper)
        return propagate(model, lambda columns: rows.tighten(columns, model.integer))

    def tighten(columns: Box) -> Box:
        """The cut-off bounds the linear cost, and each residual by  r^2 / 2 <= cutoff - that."""
        constant = model.signals.offset[model.layout.cost]
        least = product_bounds(model.linear_cost[None], *columns)[0][0] + constant
        reach = np.full(model.n_residuals, np.sqrt(2 * max(cutoff - least, 0)))
        sides = np.r_[-np.inf, -reach, model.row_lower], np.r_[cutoff, reach, model.row_upper]
        return Propagator(model.signals, *sides).tighten(columns, model.integer)

    return propagate(model, tighten)


def _with_bounds(model: Model, lower: Array, upper: Array, close_open_sides: bool) -> Model:
    """Integers take their implied bounds. Network inputs do where their own are idle."""
    width = upper - lower
    # A variable that the rows pin down keeps some room, or its rows would lose their multipliers.
    width = np.maximum(width, MARGIN * np.maximum(abs(lower), abs(upper)))
    width = np.maximum(width, MARGIN**2 * np.minimum(model.upper - model.lower, 1))
    usable = np.isfinite(width)
    width = np.where(usable, width, 0)
    # Other variables get their units from their rows, in which a narrow range would hide them.
    wanted = model.network_inputs.copy()
    if close_open_sides:
        costly = model.signals.matrix[model.layout.objective].indices
        wanted[costly[costly < len(wanted)]] = True
    usable &= wanted

    def outward(own: Array, implied: Array) -> Array:
        idle = (
            usable
            & (own > implied + (1 if close_open_sides else IDLE) * width)
            & (np.isfinite(own) | close_open_sides)
        )
        return np.where(model.integer, implied, np.where(idle, implied + MARGIN * width, own))

    return replace(model, lower=-outward(-model.lower, -lower), upper=outward(model.upper, upper))


def _tighten_coefficients(model: Model, columns: Box) -> Model:
    """Shrink the coefficients of integers in the rows that have one side.

    Write such a row as  a'z <= u,  and let E = max(a'z) - u over the bounds. If |a_j| > E, the row
    holds by itself once z_j is one step from the bound at which a_j z_j is largest. So |a_j| may
    fall to E, if u changes so that the row stays the same with z_j at that bound.
    """
    matrix, count = model.rows.matrix, len(model.row_lower)
    row, column = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    sign = np.where(np.isfinite(model.row_upper), 1.0, -1.0)
    written = np.where(sign > 0, model.row_upper, model.row_lower)
    side = sign * (written - model.rows.offset)
    # A row with less room than this would keep only the rounding of its constants.
    least_room = POINT * np.minimum(abs(written), abs(model.rows.offset))
    one_sided = np.isfinite(model.row_lower) != np.isfinite(model.row_upper)
    weight = sign[row] * matrix.data
    top = np.where(weight > 0, columns[1][column], columns[0][column])
    integral = np.r_[model.integer, np.zeros(model.n_columns - model.n_variables, bool)][column]

    def total(terms: Array) -> Array:
        return np.bincount(row, terms, count)

    spans = np.where(integral, 0, abs(weight) * (columns[1] - columns[0])[column])
    with np.errstate(invalid="ignore"):  # rows without a side, or without a largest value
        excess = np.maximum(total(weight * top) - side, 0)
        room = MARGIN * (excess + total(np.where(np.isinf(spans), 0, spans)))
        needed = (excess + room + ROUNDING * (total(abs(weight * top)) + abs(side)))[row]
        loose = (one_sided & (room > least_room))[row]
        shrunk = integral & loose & (abs(weight) > SHRINKAGE * needed)
    if not shrunk.any():
        return model
    new = np.where(shrunk, np.copysign(needed, matrix.data), matrix.data)
    top = np.where(shrunk, top, 0)
    changed = total(shrunk) > 0
    # The large numbers cancel first, so that the small ones keep their digits.
    moved = sign * side - total(matrix.data * top) + total(new * top)
    # The side was rounded when M was added to it, and that must not cut off a point.
    moved += sign * tolerances.ROW_CONSTANTS / 2 * abs(np.where(changed, side, 0))
    signals = model.signals.matrix.copy()
    signals.data[len(signals.data) - len(new) :] = new
    offset = np.r_[model.signals.offset[model.layout.objective], model.rows.offset * ~changed]
    return replace(
        model,
        signals=Affine(signals, offset),
        row_lower=np.where(changed & (sign < 0), moved, model.row_lower),
        row_upper=np.where(changed & (sign > 0), moved, model.row_upper),
    )
