"""Where a model's variables live: a finite box of typical values, which gives them their units."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.scaling import ScaleHint, Width
from omlt_dca.engine.problem.settings import HEAVY, HORIZON, IDLE, MARGIN, OTHER_SCALE, ROUNDS
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.engine.problem.stages import Smoothing
from omlt_dca.engine.problem.structure import Rules, Structure
from omlt_dca.network.bounds import ROUNDING
from omlt_dca.network.graph import Array, Check
from omlt_dca.network.matrices import squared

# In the user's units, a bound below this is never taken to mean "none".
MODEST_BOUND = 10.0
# The least and the most samples that give the units, and how many values they may have in all.
SAMPLES, SAMPLED_VALUES = (12, 64), 300_000


def integral_bounds(
    lower: Array, upper: Array, integer: Array, margin: float
) -> tuple[Array, Array]:
    """Integer variables' bounds rounded inwards, but not past a whole number within `margin`."""
    return (
        np.where(integer, np.ceil(lower - margin), lower),
        np.where(integer, np.floor(upper + margin), upper),
    )


def typical_bounds(
    model: Model, lower: Array, upper: Array, hint: ScaleHint
) -> tuple[Array, Array, bool]:
    """The bounds that say something of the variables' size, with the others left open.

    Also whether a bound was passed over on a variable that a network or a formula reads.
    """
    narrowed, (lower, upper) = False, _around_cuts(model, lower, upper)
    if hint.width < Width.ALL:
        reach, is_input = input_reach(model)
        in_formula = np.zeros_like(is_input)
        for placement in model.placements:
            in_formula[placement.inputs] |= bool(placement.formulas)
        base = np.clip(0, lower, upper)
        reach = np.maximum(np.where(model.integer, np.maximum(reach, 1), reach), abs(base))
        ratios = np.array([base - lower, upper - base]) / reach
        ratio = np.where(np.isinf(ratios), 0, ratios).max(axis=0)
        far = ratio > np.where(is_input | model.integer, OTHER_SCALE, HORIZON)
        far &= (ratio * reach > MODEST_BOUND) & (is_input | in_formula | model.integer)
        far &= hint.width is Width.NEAR or ~(is_input | in_formula)
        narrowed = bool((far & (is_input | in_formula)).any())
        opened = far & (ratios > HEAVY)
        lower, upper = np.where(opened[0], -np.inf, lower), np.where(opened[1], np.inf, upper)
    if hint.reach is not None:
        # A lifted residual is of the size that makes its square one unit of cost.
        added = np.full(len(lower) - len(hint.reach), hint.cost_unit**0.5 / 2)
        reach = np.r_[hint.reach, added]
        reach[model.integer] = np.inf
        centre = np.clip(np.r_[hint.centre, np.zeros(len(added))], lower, upper)
        lower, upper = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
    return lower, upper, narrowed


def _around_cuts(model: Model, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with those of the trees' features drawn in if they lie far beyond all cuts."""
    lower, upper = lower.copy(), upper.copy()
    for j, cuts in model.trees.ensemble.cuts.items() if model.trees else ():
        reach = max(np.ptp(cuts) or abs(cuts[0]) or 1, float(model.integer[j]))
        if lower[j] < cuts[0] - HEAVY * reach:
            lower[j] = min(cuts[0] - reach, upper[j])
        if upper[j] > cuts[-1] + HEAVY * reach:
            upper[j] = max(cuts[-1] + reach, lower[j])
    return integral_bounds(lower, upper, model.integer, tolerances.INTEGER)


def working_box(
    model: Model, lower: Array, upper: Array, start: Array, trusted: Array, check: Check
) -> tuple[Array, Array, Array]:
    """A finite box of typical values within the bounds, and samples of the variables in it.

    The finite bounds of network inputs and of `trusted` variables are taken as they are.
    """
    host = Host(model)
    simulation = Simulation(Structure(host, Rules.EQUALITIES, check=check), (lower, upper))
    free, n = simulation.decisions, model.n_variables
    # A seed of its own, so that the units do not vary with the user's.
    count = np.clip(SAMPLED_VALUES // max(model.n_columns, 1), *SAMPLES)
    draws = np.random.default_rng(0).random((len(free), count))

    def sample(resting: Array) -> Array:
        check()
        values = low[free, None] + (high - low)[free, None] * draws
        nearest_zero = np.clip(0, lower, upper)[free, None]
        # Or a sum of many decisions would sit on its bound in all samples, and seem not to move.
        values = np.where(resting[free, None], nearest_zero, values)
        return simulation.forward(values, Smoothing(reflects=True))

    reach, sized = input_reach(model)
    sized |= model.features | model.tree_outputs
    centre = np.clip(np.nan_to_num(start), lower, upper)
    reach = np.maximum(reach, np.where(sized, 0, abs(centre)))
    low = np.where(np.isfinite(lower), lower, centre - reach)
    high = np.where(np.isfinite(upper), upper, centre + reach)
    defined = np.ones(n, dtype=bool)
    defined[free] = False
    unsized = ~sized & ~defined & (lower < upper)
    for _ in range(ROUNDS):
        if not unsized.any():
            break
        least, most = _range_in_rows(host, sample(unsized), unsized)
        found = _adopt(low, high, least, most, lower, upper, ~model.integer & ~trusted)
        if not found.any():
            break
        unsized &= ~found
    _share_widths(model, low, high, ~sized & ~defined & np.isinf(lower) & np.isinf(upper))
    samples = sample(np.zeros(n, dtype=bool))[:n]
    least, most = np.where(defined, samples.min(axis=1), np.inf), samples.max(axis=1)
    _adopt(low, high, least, most, lower, upper, ~sized & ~trusted)
    return low, high, samples


def _share_widths(model: Model, low: Array, high: Array, unbounded: Array) -> None:
    """Widen unbounded variables that rows only subtract from one another, as a grid's angles.

    Such a row sizes the difference, which may be far smaller than either value.
    """
    if unbounded.sum() < 2:
        return
    variables = np.flatnonzero(unbounded)
    rows = model.rows.matrix[:, variables]
    pairs = rows[(np.diff(rows.indptr) == 2) & (rows.sum(axis=1) == 0)].indices.reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(variables),) * 2)
    family, widths = connected_components(graph, directed=False)[1], (high - low)[variables]
    counts = np.bincount(family)
    medians = widths[np.lexsort((widths, family))[np.cumsum(counts) - (counts + 1) // 2]]
    growth = np.maximum(medians[family] - widths, 0) / 2
    low[variables] -= growth
    high[variables] += growth


def _adopt(
    low: Array,
    high: Array,
    least: Array,
    most: Array,
    lower: Array,
    upper: Array,
    replaceable: Array,
) -> Array:
    """Put [least, most] into [low, high] where the bounds are open, or idle and `replaceable`."""
    found = least <= most
    ends = np.where(found, [least, most], 0)
    least, most = ends.clip(lower, upper)
    size = np.maximum(abs(least), abs(most))
    # A slack that no sample needs takes its size from the room that they leave.
    unneeded = size <= MARGIN * abs(ends).max(axis=0)
    size = np.where(unneeded, abs(ends).max(axis=0), size)
    narrow = unneeded | (most - least <= tolerances.CONTRADICTION * size)  # then size is the scale
    least = np.where(narrow, np.maximum(least - size, lower), least)
    most = np.where(narrow, np.minimum(most + size, upper), most)
    span = upper - lower
    useless = np.isinf(span) | (replaceable & (span > IDLE * (most - least)))
    taken = found & useless & (most > least)
    low[taken], high[taken] = least[taken], most[taken]
    return found


def input_reach(model: Model, z: Array | None = None) -> tuple[Array, Array]:
    """How far each network input must move to meet kinks (1 for others), and which are inputs.

    That is from the point z, or else from 0.
    """
    reach, is_input = np.ones(model.n_variables), np.zeros(model.n_variables, dtype=bool)
    for placement in (p for p in model.placements if not p.formulas):
        is_input[placement.inputs] = True
        for layer in reversed(placement.network.layers):
            if (matrix := dict(layer.terms).get(0)) is not None:
                weight = np.sqrt(np.ones(layer.size) @ squared(matrix))
                bias = np.linalg.norm(layer.bias) or np.sqrt(layer.size)
                if z is not None:
                    bias += np.linalg.norm(abs(matrix) @ abs(z[placement.inputs]))
                reach[placement.inputs[weight > 0]] = 3 * bias / weight[weight > 0]
    return reach, is_input


def _range_in_rows(host: Host, columns: Array, unsized: Array) -> tuple[Array, Array]:
    """The values at which each unsized variable alone makes a row tight, or a residual zero."""
    columns[np.flatnonzero(unsized)] = 0
    model, rest = host.model, host.signals(columns)[1:]
    rounding = ROUNDING * (abs(host.signals.matrix) @ abs(columns).max(axis=1))[1:]
    ends = np.array([rest.min(axis=1), rest.max(axis=1)])
    zeros = np.zeros(model.n_residuals)
    entries = model.signals.matrix[1:, : model.n_variables].tocoo()
    least, most = np.full(len(unsized), np.inf), np.full(len(unsized), -np.inf)
    for side in (model.row_lower, model.row_upper):
        target = np.concatenate([zeros, side])
        informative = np.isfinite(target) & (abs(ends - target) > rounding).any(axis=0)
        used = unsized[entries.col] & informative[entries.row]
        row, column = entries.row[used], entries.col[used]
        tight = (target - ends)[:, row] / entries.data[used]
        np.minimum.at(least, column, tight.min(axis=0))
        np.maximum.at(most, column, tight.max(axis=0))
    return least, most
