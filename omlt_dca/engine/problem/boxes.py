"""Where a model's variables live: bounds that the rows imply, and a finite box to sample."""

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.ordering import Order
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import squared_row_norms

SAMPLES = 64
# Bounds pass along chains of copies, which are short. More rounds only creep.
PROPAGATION_ROUNDS = 6
# Bounds this many times wider than the values that a variable takes are only a safeguard.
IDLE_BOUNDS = 100


def integral_bounds(
    lower: Array, upper: Array, integer: Array, margin: float
) -> tuple[Array, Array]:
    """Integer variables' bounds rounded inwards, but not past a whole number within `margin`."""
    return (
        np.where(integer, np.ceil(lower - margin), lower),
        np.where(integer, np.floor(upper + margin), upper),
    )


def working_box(
    model: Model, order: Order, lower: Array, upper: Array, start: Array
) -> tuple[Array, Array, Array]:
    """A finite box of typical values within the bounds, and samples of the variables in it."""
    simulation = Simulation(model, order, np.maximum(lower, -1e50), np.minimum(upper, 1e50))
    free, n = simulation.free, model.n_variables
    draws = np.random.default_rng(0).random((len(free), SAMPLES))  # units don't vary with the seed

    def sample() -> Array:
        return simulation.forward(low[free, None] + (high - low)[free, None] * draws)

    reach, sized = _input_reach(model)
    centre = np.clip(np.nan_to_num(start), lower, upper)
    reach = np.maximum(reach, np.where(sized, 0, abs(centre)))
    low = np.where(np.isfinite(lower), lower, centre - reach)
    high = np.where(np.isfinite(upper), upper, centre + reach)
    defined = np.ones(n, dtype=bool)
    defined[free] = False
    unsized = ~sized & ~defined & (lower < upper)
    for _ in range(PROPAGATION_ROUNDS):
        if not unsized.any():
            break
        least, most = _range_in_rows(model, sample(), unsized)
        found = _adopt(low, high, least, most, lower, upper, ~model.integer)
        if not found.any():
            break
        unsized &= ~found
    samples = sample()[:n]
    least, most = np.where(defined, samples.min(axis=1), np.inf), samples.max(axis=1)
    _adopt(low, high, least, most, lower, upper, ~sized)
    return low, high, samples


def _adopt(
    low: Array, high: Array, least: Array, most: Array, lower: Array, upper: Array, doubt: Array
) -> Array:
    """Put [least, most] into [low, high] where the bounds are open, or idle and open to `doubt`."""
    found = least <= most
    least, most = (np.clip(np.where(found, end, 0), lower, upper) for end in (least, most))
    size = np.maximum(abs(least), abs(most))
    narrow = most - least <= tolerances.CONTRADICTION * size  # one value: its size is the scale
    least = np.where(narrow, np.maximum(least - size, lower), least)
    most = np.where(narrow, np.minimum(most + size, upper), most)
    span = upper - lower
    useless = np.isinf(span) | (doubt & (span > IDLE_BOUNDS * (most - least)))
    taken = found & useless & (most > least)
    low[taken], high[taken] = least[taken], most[taken]
    return found


def _input_reach(model: Model) -> tuple[Array, Array]:
    """How far from 0 each network input meets kinks (1 for others), and which are inputs."""
    reach, is_input = np.ones(model.n_variables), np.zeros(model.n_variables, dtype=bool)
    for placement in (p for p in model.placements if not p.formulas):
        is_input[placement.inputs] = True
        for layer in reversed(placement.network.layers):
            if (matrix := dict(layer.terms).get(0)) is not None:
                weight = np.sqrt(squared_row_norms(matrix.T))
                bias = np.linalg.norm(layer.bias) or np.sqrt(layer.size)
                reach[placement.inputs[weight > 0]] = 3 * bias / weight[weight > 0]
    return reach, is_input


def _range_in_rows(model: Model, columns: Array, unsized: Array) -> tuple[Array, Array]:
    """The values at which each unsized variable alone makes a row tight, or a residual zero."""
    columns[np.flatnonzero(unsized)] = 0
    rest = model.signals(columns)[1:]
    zeros = np.zeros(model.n_residuals)
    entries = model.signals.matrix[1:, : model.n_variables].tocoo()
    least, most = np.full(len(unsized), np.inf), np.full(len(unsized), -np.inf)
    for side in (model.row_lower, model.row_upper):
        target = np.concatenate([zeros, side])
        informative = np.isfinite(target) & (rest != target[:, None]).any(axis=1)
        used = unsized[entries.col] & informative[entries.row]
        row, column = entries.row[used], entries.col[used]
        for end in (rest.min(axis=1), rest.max(axis=1)):
            tight = (target[row] - end[row]) / entries.data[used]
            np.minimum.at(least, column, tight)
            np.maximum.at(most, column, tight)
    return least, most
