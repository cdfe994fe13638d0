"""Linear bound propagation (Zhang et al.'s CROWN), over many boxes at once.

Where a neuron's input a lies in [l, u] with l < 0 < u, its output y lies between two lines:

    alpha a  <=  y  <=  u (a - l) / (u - l),    with alpha = 1 if u > -l, and 0 otherwise

A backward pass that takes the safe line at each neuron turns a linear function of a layer into a
plane below it. Unlike a batch of points, the arrays here have one *row* for each box or plane.
"""

from collections.abc import Callable

import numpy as np

from omlt_dca.network.bounds import ROUNDING
from omlt_dca.network.graph import Array, Network
from omlt_dca.network.matrices import to_dense

# Entries in one backward pass: few enough to stay in the cache, and to look at the clock often.
PASS_ENTRIES = 2**16
LEAST_PLANES = 32

# The least value of each plane (slopes, levels) on the box that it belongs to.
Least = Callable[[Array, Array, Array], Array]


class Enclosure:
    """Lines around every neuron on each finite box, given bounds [low, high] on its input.

    A plane is ``slopes @ t + level``, where t in [-1, 1] spans the box.
    """

    def __init__(self, network: Network, box: tuple[Array, Array], low: Array, high: Array) -> None:
        self.network, self.low, self.high = network, low, high
        self.centre, self.radius = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
        self.alpha, self.chord, self.lift = (np.zeros_like(low) for _ in range(3))
        # How much each neuron's range owes to each input is the same for any plane, so it is kept.
        self.leanings: list[tuple[Array, Array, Array]] = []  # boxes, neurons, shares
        self._sizes = [(abs(self.centre) + self.radius).max(axis=0)]
        self._errors = [ROUNDING * self._sizes[0]]

    def tighten(self, least: Least) -> None:
        """Bound the neurons of unknown sign layer by layer, and draw the lines. Call this first."""
        for source, layer in enumerate(self.network.layers, 1):
            size = abs(layer.bias) + sum(abs(m) @ self._sizes[s] for s, m in layer.terms)
            self._errors.append(ROUNDING * size)
            if (place := self.network.neurons.get(source)) is not None:
                self._bound_layer(source, place, least)
                self._draw_lines(place)
                size = np.minimum(size, self.high[:, place].max(axis=0, initial=0))
            self._sizes.append(size)

    def planes(
        self, seeds: Array, boxes: Array, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Planes below ``seeds @ outputs``. `weights` receives each one's weight on every y."""
        last = len(self.network.layers)
        return self._backward({last: seeds}, np.zeros(len(boxes)), boxes, weights)

    def _bound_layer(self, source: int, place: slice, least: Least) -> None:
        low, high = self.low[:, place], self.high[:, place]
        all_boxes, all_neurons = np.nonzero((low < 0) & (high > 0))
        step = max(PASS_ENTRIES // max(*self.network.sizes[:source], 1), LEAST_PLANES) // 2
        for first in range(0, len(all_boxes), step):
            boxes, neurons = all_boxes[first : first + step], all_neurons[first : first + step]
            twice, count = np.tile(boxes, 2), len(boxes)
            slopes, levels = self._neuron_planes(source, neurons, twice)
            found = least(slopes, levels, twice)
            low[boxes, neurons] = np.fmax(low[boxes, neurons], found[:count])
            high[boxes, neurons] = np.fmin(high[boxes, neurons], -found[count:])
            shares = abs(slopes[:count]) + abs(slopes[count:])
            if len(self.low) > 1:
                self.leanings.append((boxes, place.start + neurons, shares))

    def _neuron_planes(self, source: int, neurons: Array, boxes: Array) -> tuple[Array, Array]:
        """Planes below a for each of the neurons, then planes below -a."""
        layer, pulled = self.network.layers[source - 1], {}
        for earlier, matrix in layer.terms:
            rows = to_dense(matrix[neurons])
            pulled[earlier] = np.concatenate([rows, -rows])
        bias, error = layer.bias[neurons], self._errors[source][neurons]
        return self._backward(pulled, np.concatenate([bias - error, -bias - error]), boxes, None)

    def _draw_lines(self, place: slice) -> None:
        on, off = np.maximum(self.high[:, place], 0), np.maximum(-self.low[:, place], 0)
        self.chord[:, place] = chord = on / np.maximum(on + off, np.finfo(float).tiny)
        self.lift[:, place] = chord * off * (1 + ROUNDING)
        self.alpha[:, place] = on > off

    def _backward(
        self, pulled: dict[int, Array], levels: Array, boxes: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        while source := max(pulled, default=0):
            layer, delta = self.network.layers[source - 1], pulled.pop(source)
            if (place := self.network.neurons.get(source)) is not None:
                if weights is not None:
                    weights[:, place] = delta
                negative = np.minimum(delta, 0)
                levels += np.einsum("ij,ij->i", negative, self.lift[boxes, place])
                delta -= negative
                delta *= self.alpha[boxes, place]
                negative *= self.chord[boxes, place]
                delta += negative
            levels += delta @ layer.bias - abs(delta) @ self._errors[source]
            for earlier, matrix in layer.terms:
                share = delta @ matrix
                pulled[earlier] = pulled[earlier] + share if earlier in pulled else share
        if not pulled:
            return np.zeros((len(boxes), self.network.n_inputs)), levels
        slopes = pulled[0]
        levels += np.einsum("ij,ij->i", slopes, self.centre[boxes]) - abs(slopes) @ self._errors[0]
        return slopes * self.radius[boxes], levels
