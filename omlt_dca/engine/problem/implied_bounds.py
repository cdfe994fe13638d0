"""Bounds that the rows imply, by propagation. Each round takes time linear in the model's size.

From  lower <= a'z <= upper,  a term a_j z_j lies between `lower` less the most that the row's other
terms can add up to, and `upper` less the least.
"""

from collections.abc import Callable

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.settings import ROUNDS
from omlt_dca.network.bounds import ROUNDING, interval_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Box


def implied_box(model: Model) -> Box:
    """Bounds that every point satisfying the network-free rows obeys."""
    host = model.host_rows
    rows = Propagator(model.rows.rows(host), model.row_lower[host], model.row_upper[host])

    def tighten(box: Box) -> Box:
        lower, upper = rows.tighten(box, model.integer)
        crossed = lower > upper  # contradictory rows, as the LP over them will prove
        return np.where(crossed, box[0], lower), np.where(crossed, box[1], upper)

    return propagate(model, tighten, spread=lambda _, box: box)


class Propagator:
    """The rows  lower <= rows(columns) <= upper."""

    def __init__(self, rows: Affine, lower: Array, upper: Array) -> None:
        matrix = rows.matrix
        self.row = np.repeat(np.arange(len(lower)), np.diff(matrix.indptr))
        self.column, self.weight = matrix.indices, matrix.data
        self.lower, self.upper = (lower - rows.offset)[self.row], (upper - rows.offset)[self.row]
        self.rounding = ROUNDING * abs(rows.offset)[self.row]  # of those differences

    def tighten(self, box: Box, integer: Array) -> Box:
        """One round. `box` bounds every column that the rows read, and the result the variables."""
        row, column, weight, n = self.row, self.column, self.weight, len(integer)
        lower, upper = box[0].copy(), box[1].copy()
        if not len(row):
            return lower[:n], upper[:n]
        ends = weight * lower[column], weight * upper[column]
        integral = np.r_[integer, np.zeros(len(lower) - n, dtype=bool)][column]
        for side, terms, sign in (
            (self.lower, np.maximum(*ends), 1),
            (self.upper, np.minimum(*ends), -1),
        ):
            others = _sum_of_others(terms, row, sign * np.inf)
            # With the sign of `facing`, each entry's bound is a lower one.
            facing = sign * np.sign(weight)
            least = facing * (side - others) / weight
            if integral.any():
                # A row that is missed by a hair excludes nothing, however large the coefficient.
                hair = tolerances.CONTRADICTION * np.minimum((1 + abs(others)) / abs(weight), 1)
                hair += self.rounding / abs(weight) + ROUNDING * abs(least)
                least = np.where(integral, np.ceil(least - hair), least)
            np.maximum.at(lower, column, np.where(facing > 0, least, -np.inf))
            np.minimum.at(upper, column, np.where(facing < 0, -least, np.inf))
        return lower[:n], upper[:n]


def column_bounds(model: Model, box: Box) -> Box:
    """The box, followed by interval bounds on the output of each layer of each network."""
    parts = [box]
    for placement in model.placements:
        network, inputs = placement.network, placement.inputs
        before = interval_bounds(network, box[0][inputs], box[1][inputs])
        after = before[:1]
        for layer, interval in zip(network.layers, before[1:], strict=True):
            after.append(layer.function.interval(interval, *(after[s] for s in layer.operands)))
        parts += after[1:]
    return np.concatenate([low for low, _ in parts]), np.concatenate([high for _, high in parts])


def propagate(
    model: Model, tighten: Callable[[Box], Box], spread: Callable[[Model, Box], Box] = column_bounds
) -> Box:
    """Bounds on the columns, by rounds that `tighten` the variables' and `spread` them to the rest.

    If bounds cross, the model is infeasible or nearly so. That is for a proof to say, with its
    margin, and the rows conflict between the bounds that have crossed.
    """
    n, read = model.n_variables, model.network_inputs
    columns = spread(model, (model.lower, model.upper))
    for _ in range(ROUNDS):
        before, box = np.array(columns)[:, :n], np.array(tighten(columns))
        if (box[0] > box[1]).any():
            return spread(model, tuple(np.sort(box, axis=0).clip(*before)))
        if not (changed := (box != before).any(axis=0)).any():
            break
        if changed[read].any():
            columns = spread(model, (box[0], box[1]))
        else:
            columns = np.r_[box[0], columns[0][n:]], np.r_[box[1], columns[1][n:]]
    return columns


def same_box(one: Box, other: Box) -> bool:
    return np.array_equal(one[0], other[0]) and np.array_equal(one[1], other[1])


def _sum_of_others(terms: Array, row: Array, infinity: float) -> Array:
    """For each term, the sum of the rest of its row, rounded towards `infinity`."""
    endless = np.isinf(terms)
    finite = np.where(endless, 0, terms)
    sizes = abs(finite)
    finite += np.copysign(ROUNDING, infinity) * sizes
    # A term that outweighs its row is summed apart, since taking it off again would lose the rest.
    largest = finite * (sizes > np.bincount(row, sizes)[row] / 2)
    others = np.add(*(np.bincount(row, part)[row] - part for part in (finite - largest, largest)))
    if endless.any():
        others[np.bincount(row, endless)[row] > endless] = infinity
    return others
