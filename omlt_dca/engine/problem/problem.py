"""A model made ready to solve: scaled, joined into one network, and with its way back."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.nonlinear import NonlinearBackend
from omlt_dca.engine.problem.boxes import typical_bounds, working_box
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.implied_bounds import implied_box
from omlt_dca.engine.problem.joint_network import is_dense, lift
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.scaling import (
    ScaleHint,
    Units,
    Width,
    drop_dead_neurons,
    leave_out_far_sides,
    scale,
    within_horizon,
)
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.engine.problem.structure import Rules, Structure
from omlt_dca.engine.runtime.limits import UNLIMITED, Limits
from omlt_dca.network.graph import Array, Check, Network

# The price of missing a row by one unit, when points that miss rows are ranked by their cost.
MERIT_PENALTY = 10.0
WORTHWHILE = 1e-4


@dataclass(frozen=True)
class Problem:
    """Points, costs and rows are scaled here, and everywhere else in the engine."""

    model: Model
    units: Units
    network: Network  # from the variables to the signals
    dense: bool
    box: tuple[Array, Array]  # holds at every feasible point
    working: tuple[Array, Array]  # finite, and typical
    unstable: Array  # a mask of the neurons whose sign the engine has to mind
    neuron_units: Array
    narrowed: bool = False  # the working box ignores far bounds of the networks' inputs
    relaxed: bool = False  # `model` leaves out far bounds or row sides
    check: Check = UNLIMITED.check  # the limits, for what is derived when first needed
    subsolver: NonlinearBackend | None = None  # the user's, which then takes every sub-problem
    # What was derived from the network's weights, and so serves any bounds and constants.
    tapes: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def curved(self) -> bool:
        """Whether a region's program goes to a nonlinear solver."""
        return self.subsolver is not None or not self.network.piecewise_linear

    @cached_property
    def work(self) -> float:
        """Of one forward pass at one point: see `Context.charge`."""
        matrices = [matrix for layer in self.network.layers for _, matrix in layer.terms]
        return 2e-5 + sum(1e-5 + 7e-10 * matrix.size for matrix in matrices)

    @cached_property
    def host(self) -> Host:
        return Host(self.model)

    @cached_property
    def smooth_structure(self) -> Structure:
        """In it, all that follows from the decisions has slopes."""
        return Structure(self.host, Rules.CONTINUOUS, check=self.check)

    @cached_property
    def structure(self) -> Structure:
        """In it, as many variables as possible follow from the decisions."""
        if not self.model.integer.any():
            return self.smooth_structure
        return Structure(self.host, Rules.DISCRETE, check=self.check)

    @cached_property
    def simulation(self) -> Simulation:
        return Simulation(self.smooth_structure)

    def completed(self, z: Array) -> Array:
        """The point or batch with z's integers and decisions, and all else computed anew."""
        x = self.simulation.forward(z.reshape(len(z), -1)[self.simulation.decisions])
        return self.clip(x[: len(z)].reshape(z.shape))

    @cached_property
    def soft_equalities(self) -> int:
        """How many equalities define no variable."""
        return int((self.model.row_lower == self.model.row_upper).sum() - len(self.structure.spent))

    @cached_property
    def idle(self) -> Array:
        """A mask of the variables that only trees read."""
        model, read = self.model, self.model.signals.matrix.indices
        return model.features & ~model.network_inputs & ~model.mask(read[read < model.n_variables])

    @cached_property
    def without_trees(self) -> "Problem":
        return replace(self, model=self.model.with_bounds(self.model.lower, self.model.upper))

    def resolution(self, cost: float) -> float:
        """The least gain on this cost that is worth more search: a share of the objective."""
        size = abs(self.units.objective(cost)) / self.units.cost if np.isfinite(cost) else 1
        return WORTHWHILE * float(np.clip(size, 1e-2, 1e2))

    def cell(self, z: Array) -> tuple[Array, Array]:
        """The bounds within which the trees' outputs stay as they are at z, and are held there.

        A margin gives way where it would leave none of the box, as for an input that rows fix.
        """
        model, (lower, upper) = self.model, (self.model.lower, self.model.upper)
        if trees := model.trees:
            low, high = trees.cell(z, model.integer)
            low, high = np.minimum(low, self.box[1]), np.maximum(high, self.box[0])
            lower, upper = np.clip(low, lower, upper), np.clip(high, lower, upper)
            lower[trees.outputs] = upper[trees.outputs] = trees.forward(z)
        return lower, upper

    def in_cell(self, z: Array) -> "Problem":
        """The problem within z's cell, which has no trees."""
        if not self.model.trees:
            return self
        model, (lower, upper) = self.model, self.cell(z)
        idle = self.idle
        # An input that only the trees read goes to the middle, where no rounding can move it out.
        middle = np.mean(np.clip([lower, upper], *self.working), axis=0).clip(lower, upper)
        lower[idle] = upper[idle] = np.where(model.integer, np.floor(middle), middle)[idle]
        return replace(self, model=model.with_bounds(lower, upper))

    def neuron_inputs(self, z: Array) -> Array:
        """The input a of every neuron, on the true network."""
        before, _ = self.network.trace(z)
        return np.concatenate([z[:0], *(before[source] for source in self.network.neurons)])

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """The true cost and the largest violation of a row, at one point or at a batch."""
        signals = self.network.forward(z)
        return self.model.cost(signals), self.model.violations(signals).max(axis=0, initial=0)

    def merit(self, z: Array) -> Array:
        signals = self.network.forward(z)
        return self.model.cost(signals) + MERIT_PENALTY * self.model.violations(signals).sum(axis=0)

    def clip(self, z: Array) -> Array:
        return np.clip(z.T, self.model.lower, self.model.upper).T

    def is_integral(self, z: Array) -> bool:
        values = z[self.model.integer]
        return bool((abs(values - np.rint(values)) <= tolerances.INTEGER).all())

    @cached_property
    def kink_distance(self) -> float:
        """How many spreads the first layer's kinks typically lie from the box's centre."""
        first = next(iter(self.network.neurons.values()), slice(0))
        distances = abs(self.neuron_inputs(np.mean(self.working, axis=0)))[first]
        distances = distances[self.unstable[first]]
        return float(np.median(distances)) if len(distances) else 0.0

    @property
    def has_cost(self) -> bool:
        return bool(self.model.signals.matrix.indptr[self.model.layout.objective.stop])


def prepare(
    original: Model,
    start: Array,
    hint: ScaleHint | None = None,
    limits: Limits = UNLIMITED,
    *,
    every_neuron: bool = False,
) -> Problem:
    """`every_neuron` keeps the stable ones too, because the paper's iterates depend on them."""
    hint = hint or ScaleHint()
    lower, upper = implied_box(original)
    least, most, narrowed = typical_bounds(original, lower, upper, hint)
    keep_all = hint.width is Width.ALL
    trusted = np.full(len(lower), keep_all)
    if hint.reach is not None:
        trusted[: len(hint.reach)] = np.isfinite(hint.reach)
    limits.check()
    low, high, samples = working_box(original, least, most, start, trusted, limits.check)
    limits.check()
    scaled, units = scale(original, low, high, samples, hint.cost_unit, limits.check)
    model = scaled if keep_all else leave_out_far_sides(scaled)
    relaxed = model is not scaled
    unstable = np.ones(model.n_columns, dtype=bool)
    if not every_neuron:  # judged on the variables' own bounds, which elastic programs keep too
        model, units, unstable = drop_dead_neurons(model, units, limits.check)
    limits.check()
    dense = is_dense(model)
    network, neuron_columns = lift(model, dense, limits.check)
    box = units.scaled(lower), units.scaled(upper)
    box = box if keep_all else within_horizon(*box)
    working = units.scaled(low), units.scaled(high)
    unstable, neuron_units = unstable[neuron_columns], units.columns[neuron_columns]
    return Problem(
        model, units, network, dense, box, working, unstable, neuron_units, narrowed, relaxed
    )
