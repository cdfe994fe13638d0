"""Affine arithmetic over many boxes at once, each of which lets only a few inputs move.

Each element is ``centre + slopes @ t``, give or take an error, where t in [-1, 1]^k spans a box.
A fixed input is only part of the centre, so a box costs k + 2 forward passes, whatever it fixes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from omlt_dca.network.activation import Product
from omlt_dca.network.bounds import ROUNDING
from omlt_dca.network.graph import Array, Layer, Network
from omlt_dca.network.matrices import compact
from omlt_dca.network.relaxation.tangents import envelope_of


class Zonotopes(NamedTuple):
    planes: Array  # (elements, 1 + k, boxes): the centres, then the slopes
    error: Array  # (elements, boxes), with the rounding in a sum that reads the element

    @property
    def radius(self) -> Array:
        return abs(self.planes[:, 1:]).sum(axis=1) + self.error


def for_batches(network: Network) -> Network:
    """With each matrix of the hidden layers in the form that multiplies a wide batch quickest."""
    *hidden, last = network.layers
    layers = (replace(k, terms=tuple((s, compact(m)) for s, m in k.terms)) for k in hidden)
    return replace(network, layers=(*layers, last))


def enclose(network: Network, lower: Array, upper: Array) -> Zonotopes:
    """The outputs on the boxes, which are columns. A box's slopes follow its moving inputs."""
    radius, order = (upper - lower) / 2, (lower < upper).cumsum(axis=0)
    slopes = (radius * (order == k + 1) for k in range(order.max()))
    planes = np.stack([lower + radius, *slopes], axis=1)
    sources = [Zonotopes(planes, ROUNDING * np.maximum(abs(lower), abs(upper)))]
    for layer in network.layers:
        planes = np.zeros((layer.size, *planes.shape[1:]))
        error = ROUNDING * abs(layer.bias)[:, None]
        planes[:, 0] = layer.bias[:, None]
        for source, matrix in layer.terms:
            read = sources[source]
            planes += (matrix @ read.planes.reshape(len(read.error), -1)).reshape(planes.shape)
            error = error + abs(matrix) @ read.error
        planes, error = _activated(layer, Zonotopes(planes, error), sources)
        sources.append(Zonotopes(planes, error + ROUNDING * (abs(planes).sum(axis=1) + error)))
    return sources[-1]


def _activated(layer: Layer, a: Zonotopes, sources: list[Zonotopes]) -> Zonotopes:
    if layer.activation == "linear":
        return a
    centre, radius = a.planes[:, 0], a.radius
    if isinstance(layer.function, Product):
        b = sources[layer.operands[0]]
        planes = a.planes * b.planes[:, :1]
        planes[:, 1:] += a.planes[:, :1] * b.planes[:, 1:]
        error = abs(centre) * b.error + abs(b.planes[:, 0]) * a.error + radius * b.radius
        return Zonotopes(planes, error)
    low, high = centre - radius, centre + radius
    below, (slope, most) = envelope_of(layer.function).both_lines(low, high)
    least = below.offset  # for a ReLU it is 0, at which the chord's slope gives a lower line too
    if layer.smooth:
        tilt = below.slope - slope
        least = least + tilt * centre - abs(tilt) * radius - ROUNDING * abs(least)
    planes = a.planes * slope[:, None]
    planes[:, 0] += (least + most) / 2
    return Zonotopes(planes, abs(slope) * a.error + (most - least) / 2 + ROUNDING * abs(most))
