"""Restate a model in units where everything has a spread near 1, and keep the way back."""

import enum
from dataclasses import dataclass, field, replace

import numpy as np

from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.settings import HEAVY, HORIZON, OTHER_SCALE, POINT
from omlt_dca.network.bounds import interval_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.edits import normalise, select, substitute_inputs
from omlt_dca.network.graph import Array, Check
from omlt_dca.network.matrices import scale_columns, scale_rows, squared


class Width(enum.IntEnum):
    """Which far bounds an attempt keeps. It treats the others as infinite."""

    NEAR = 0  # none
    INPUTS = 1  # those of the networks' inputs
    ALL = 2


@dataclass(frozen=True, eq=False)
class ScaleHint:
    """What earlier attempts at a model have shown about its scale, in the user's units."""

    width: Width = Width.NEAR
    centre: Array = field(default_factory=lambda: np.zeros(0))  # a good point
    reach: Array | None = None  # how far from it each variable matters: inf where that is unknown
    cost_unit: float = np.inf  # at most
    lifted: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # residuals of penalties
    cutoff: float = np.inf  # a better objective is known
    proof_due: bool = False  # the attempts that only search are over

    @property
    def is_first(self) -> bool:
        return self.width is Width.NEAR and self.reach is None and not self.proof_due


@dataclass(frozen=True)
class Units:
    """user's value = shift + unit * scaled value. Only the variables and the cost are shifted."""

    shift: Array
    columns: Array
    cost: float
    cost_shift: float
    rows: Array

    @property
    def variables(self) -> Array:
        return self.columns[: len(self.shift)]

    def scaled(self, z: Array) -> Array:
        return ((z.T - self.shift) / self.variables).T

    def unscaled(self, z: Array) -> Array:
        return self.shift + self.variables * z

    def objective(self, cost: float) -> float:
        return float(self.cost_shift + self.cost * cost)


def scale(
    model: Model, low: Array, high: Array, samples: Array, most_cost_unit: float, check: Check
) -> tuple[Model, Units]:
    """Map the working box [low, high] to [0, 1]. Integer variables keep their steps."""
    size = np.maximum(abs(low), abs(high))
    point = high - low <= POINT * size
    unit = np.where(point, np.where(size > 0, size, 1), high - low)
    # A variable that only the rows pin down must not pass for one that moves.
    unit[point & (model.lower < model.upper)] /= OTHER_SCALE
    unit[model.integer] = 1
    shift = np.where(model.integer, np.floor(low), low)
    # A far shift would round away the steps of an integer near 0.
    shift = np.where(model.integer & (low < -HORIZON), np.floor(high.clip(max=0)), shift)
    for feature, cuts in model.trees.ensemble.cuts.items() if model.trees else ():
        # It would also round away the cell in which trees take zero for missing data.
        if (abs(cuts) < POINT * abs(shift[feature])).sum() > 1:
            shift[feature] = 0
    # A fixed variable moves nothing, so it must not count towards the size of what reads it.
    moving = np.where(model.lower < model.upper, unit, 0)
    samples = (samples - shift[:, None]) / unit[:, None]

    placements, layer_units = [], []
    for placement in model.placements:
        inputs = placement.inputs
        network = substitute_inputs(placement.network, moving[inputs], shift[inputs])
        network, own = normalise(network, samples[inputs], check)
        placements.append(replace(placement, network=network))
        layer_units += own[1:]

    matrix = scale_columns(model.signals.matrix, np.concatenate([moving, *layer_units]))
    matrix.eliminate_zeros()
    origin = np.r_[shift, np.zeros(model.n_columns - len(shift))]
    norms = np.sqrt((squares := squared(matrix)) @ np.ones(model.n_columns))
    residuals, rows = model.layout.residuals, model.layout.rows
    cost_unit = float(norms[0] + np.linalg.norm(norms[residuals]) ** 2 / max(model.n_residuals, 1))
    cost_unit = min(cost_unit or 1.0, most_cost_unit)
    if model.integer.any():  # a big-M says nothing of how finely its row is to be kept
        continuous = np.r_[~model.integer, np.ones(model.n_columns - len(shift), dtype=bool)]
        rest = np.sqrt(squares @ continuous)
        norms = np.where(rest > 0, np.minimum(norms, HEAVY * rest), norms)
    constant_size = model.magnitudes @ abs(origin) + abs(model.rows.offset)
    row_units = np.where(norms[rows] > 0, norms[rows], np.where(constant_size, constant_size, 1))
    # With a smaller unit, rounding would look like a miss.
    row_units = np.maximum(row_units, POINT * constant_size)
    units = Units(shift, np.concatenate([unit, *layer_units]), cost_unit, 0.0, row_units)
    signals = Affine(scale_rows(matrix, 1 / _signal_units(model, units)), model.signals.offset)
    trees = model.trees and model.trees.restated(np.arange(len(unit)), unit, shift, len(unit))
    scaled = replace(model, placements=tuple(placements), signals=signals, trees=trees)
    return in_units(model, scaled, units)


def in_units(model: Model, scaled: Model, units: Units) -> tuple[Model, Units]:
    """Give a model whose weights are scaled the bounds, sides and constants of `model`."""
    offset = model.signals(np.r_[units.shift, np.zeros(model.n_columns - model.n_variables)])
    # Constants cancel against the rows' bounds before any division rounds them.
    rows = model.layout.rows
    row_lower, row_upper = (
        np.array([model.row_lower, model.row_upper]) - offset[rows]
    ) / units.rows
    cost_shift, offset[0], offset[rows] = float(offset[0]), 0, 0
    scaled = replace(
        scaled,
        lower=units.scaled(model.lower),
        upper=units.scaled(model.upper),
        signals=Affine(scaled.signals.matrix, offset / _signal_units(model, units)),
        row_lower=row_lower,
        row_upper=row_upper,
    )
    return scaled, replace(units, cost_shift=cost_shift)


def _signal_units(model: Model, units: Units) -> Array:
    return np.concatenate([[units.cost], np.full(model.n_residuals, units.cost**0.5), units.rows])


def leave_out_far_sides(model: Model) -> Model:
    """The scaled model without the bounds and row sides beyond the horizon: itself, if none is."""
    steps = np.zeros(model.n_columns)
    steps[: model.n_variables] = model.integer
    row_horizon = HORIZON * (1 + model.magnitudes @ steps)
    old = model.lower, model.upper, model.row_lower, model.row_upper
    new = *within_horizon(*old[:2]), *within_horizon(*old[2:], row_horizon)
    if all(map(np.array_equal, old, new)):
        return model
    return replace(model, lower=new[0], upper=new[1], row_lower=new[2], row_upper=new[3])


def within_horizon(
    lower: Array, upper: Array, horizon: Array | float = HORIZON
) -> tuple[Array, Array]:
    fixed = lower == upper
    return (
        np.where((lower < -horizon) & ~fixed, -np.inf, lower),
        np.where((upper > horizon) & ~fixed, np.inf, upper),
    )


def drop_dead_neurons(model: Model, units: Units, check: Check) -> tuple[Model, Units, Array]:
    """Remove the neurons that interval bounds prove to be off within the variables' own bounds.

    Also return a mask of the columns whose layer's input may take either sign.
    """
    placements, ends = [], [(model.lower, model.upper, np.ones(model.n_variables, dtype=bool))]
    for placement in model.placements:
        network, inputs = placement.network, placement.inputs
        if not network.neurons:
            placements.append(placement)
            ends.append(
                (np.ones(size := sum(network.sizes[1:])), np.ones(size), np.ones(size, bool))
            )
            continue
        bounds = interval_bounds(network, model.lower[inputs], model.upper[inputs], check)
        # Copies that stay alike are quicker than fewer neurons.
        droppable = set(network.neurons) - network.paired if placement.copies == 1 else set()
        kept = [(high > 0) | (k not in droppable) for k, (_, high) in enumerate(bounds)]
        placements.append(replace(placement, network=select(network, kept)))
        ends += [(*sides, own) for sides, own in zip(bounds[1:], kept[1:], strict=True)]
    low, high, alive = map(np.concatenate, zip(*ends, strict=True))
    if not alive.all():
        signals = Affine(model.signals.matrix[:, alive], model.signals.offset)
        model = replace(model, placements=tuple(placements), signals=signals)
    return model, replace(units, columns=units.columns[alive]), ((low <= 0) & (high > 0))[alive]
