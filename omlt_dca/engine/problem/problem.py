"""A model made ready to solve: scaled, joined into one network, and with its way back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.nonlinear import NonlinearBackend
from omlt_dca.engine.problem.boxes import typical_bounds, working_box
from omlt_dca.engine.problem.implied_bounds import implied_box
from omlt_dca.engine.problem.joint_network import is_dense, lift
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.ordering import Order, causal_order
from omlt_dca.engine.problem.scaling import (
    ScaleHint,
    Units,
    Width,
    drop_dead_neurons,
    leave_out_far_sides,
    scale,
    within_horizon,
)
from omlt_dca.engine.problem.settings import SCALING
from omlt_dca.network.bounds import interval_bounds
from omlt_dca.network.graph import Array, Network

# The price of missing a row by one unit, when points that miss rows are ranked by their cost.
MERIT_PENALTY = 10.0


@dataclass(frozen=True)
class Problem:
    """Points, costs and rows are scaled here, and everywhere else in the engine."""

    model: Model
    units: Units
    order: Order
    network: Network  # from the variables to the signals
    dense: bool
    box: tuple[Array, Array]  # holds at every feasible point
    working: tuple[Array, Array]  # finite, and typical
    unstable: Array  # a mask of the neurons whose sign the engine has to mind
    neuron_units: Array
    narrowed: bool = False  # the working box ignores far bounds of the networks' inputs
    relaxed: bool = False  # `model` leaves out far bounds or row sides
    subsolver: NonlinearBackend | None = None  # the user's, which then takes every sub-problem

    @cached_property
    def curved(self) -> bool:
        """Whether a region's program goes to a nonlinear solver."""
        return self.subsolver is not None or not self.network.piecewise_linear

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
    original: Model, start: Array, hint: ScaleHint | None = None, *, every_neuron: bool = False
) -> Problem:
    """`every_neuron` keeps the stable ones too, because the paper's iterates depend on them."""
    hint, order = hint or ScaleHint(), causal_order(original)
    lower, upper = implied_box(original)
    least, most, narrowed = typical_bounds(original, lower, upper, hint)
    keep_all = hint.width is Width.ALL
    trusted = np.full(len(lower), keep_all)
    if hint.reach is not None:
        trusted[: len(hint.reach)] = np.isfinite(hint.reach)
    low, high, samples = working_box(original, order, least, most, start, trusted)
    scaled, units = scale(original, low, high, samples, hint.cost_unit)
    model = scaled if keep_all else leave_out_far_sides(scaled)
    relaxed = model is not scaled
    if hint.reach is not None:  # a penalty's slack must not be computed from its row
        order = causal_order(model, least_pivot=1 / SCALING.heavy)
    if not every_neuron:
        # Stability is judged on the variables' own bounds, which elastic programs keep too.
        model, units = drop_dead_neurons(model, units, model.lower, model.upper)
    dense = is_dense(model)
    network, neuron_columns = lift(model, dense)
    unstable = np.ones(network.n_neurons, dtype=bool)
    if not every_neuron:
        bounds = interval_bounds(network, model.lower, model.upper)
        for source, place in network.neurons.items():
            unstable[place] = bounds[source][0] <= 0
    box = units.scaled(lower), units.scaled(upper)
    box = box if keep_all else within_horizon(*box)
    working = units.scaled(low), units.scaled(high)
    neuron_units = units.columns[neuron_columns]
    return Problem(
        model, units, order, network, dense, box, working, unstable, neuron_units, narrowed, relaxed
    )
