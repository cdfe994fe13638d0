"""Bound a batch of boxes by propagation, shrink them, and say where to split each."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine.proof.cuts import Cuts
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.network.bounds import ROUNDING
from omlt_dca.network.graph import Array
from omlt_dca.network.propagation import Enclosure

# Where no neuron loses much, a box is split along the bound's own slope.

SLOPE_SHARE = 0.1


@dataclass(frozen=True)
class Verdict:
    bounds: Array  # at or above the cut-off where the box is excluded
    lower: Array
    upper: Array
    points: Array  # where each bound is nearly attained
    blame: Array  # for each variable, its share in what the relaxation loses
    cut: Array  # (slopes, offset) of a plane in z that is <= 0 at the points that still matter


class Screen:
    """Each side of a row is a function ``seed @ signals - limit`` that must not be positive."""

    def __init__(self, goal: Goal) -> None:
        self.goal, model = goal, goal.problem.model
        limits = np.concatenate([-model.row_lower, model.row_upper])
        sides = np.flatnonzero(np.isfinite(limits))
        rows = sides % max(len(model.row_lower), 1)
        self.seeds = np.zeros((len(sides), goal.problem.network.n_outputs))
        signs = np.where(sides < len(model.row_lower), -1, 1)
        self.seeds[np.arange(len(sides)), 1 + model.n_residuals + rows] = signs
        self.limits, self.plain = limits[sides] + goal.margin, model.host_rows[rows]
        plain = model.rows.rows(rows[self.plain])
        slopes = plain.matrix[:, : model.n_variables].toarray()
        self.plain_cuts = signs[self.plain, None] * np.column_stack([slopes, plain.offset])
        self.plain_cuts[:, -1] -= self.limits[self.plain]

    def __call__(self, enclosure: Enclosure, inherited: Array) -> Verdict:
        """`inherited` is the cut from each box's parent. The enclosure is tightened in place."""
        cutoff, count = self.goal.cutoff, len(inherited)
        plain = np.broadcast_to(self.plain_cuts, (count, *self.plain_cuts.shape))
        known = _on_cubes(np.hstack([inherited[:, None], plain]), enclosure)

        def least(slopes: Array, levels: Array, boxes: Array) -> Array:
            self.goal.context.limits.check()
            return known.least(slopes, levels, boxes)

        enclosure.tighten(least)
        sides = self._sides(enclosure)
        cuts = sides + known
        seeds, offsets = self._lead(enclosure, sides, cuts)
        boxes, weights = np.arange(count), np.zeros_like(enclosure.low)
        slopes, levels = enclosure.planes(seeds, boxes, weights)
        slopes, levels, _ = cuts.absorb(slopes, levels + offsets, boxes)
        bounds = levels - abs(slopes).sum(axis=1)
        lead = Cuts(slopes[:, None], levels[:, None] - cutoff)
        low, high = (cuts + lead).shrunk()
        empty = (cuts.excess() > 0).any(axis=1) | (low > high).any(axis=1)
        empty |= (enclosure.low > enclosure.high).any(axis=1)
        centre, radius = enclosure.centre, enclosure.radius
        rounding = ROUNDING * abs(centre)
        in_z = slopes / np.where(radius > 0, radius, 1)
        offset = levels - cutoff - (in_z * centre).sum(axis=1)
        cut = np.column_stack([in_z, offset])
        return Verdict(
            np.where(empty, np.inf, bounds),
            centre + radius * low - rounding,
            centre + radius * high + rounding,
            centre - radius * np.sign(slopes),
            (_blame(enclosure, weights) + SLOPE_SHARE * abs(slopes)) * (high - low),
            cut / np.maximum(abs(cut).max(axis=1, keepdims=True), 1),  # multiples would compound
        )

    def _sides(self, enclosure: Enclosure) -> Cuts:
        """A cut from each side of the rows that read a network."""
        seeds, (count, n) = self.seeds[~self.plain], enclosure.centre.shape
        boxes = np.repeat(np.arange(count), len(seeds))
        slopes, levels = enclosure.planes(np.tile(seeds, (count, 1)), boxes)
        levels = levels.reshape(count, len(seeds)) - self.limits[~self.plain]
        return Cuts(slopes.reshape(count, len(seeds), n), levels)

    def _lead(self, enclosure: Enclosure, sides: Cuts, cuts: Cuts) -> tuple[Array, Array]:
        """The function to bound on each box, with multiples of the rows: its Lagrangian.

        Rows that join it before the backward pass share the neurons' lines with it.
        """
        problem, boxes = self.goal.problem, np.arange(len(enclosure.centre))
        side_seeds, limits = self.seeds[~self.plain], self.limits[~self.plain]
        seeds, offsets = np.zeros((len(boxes), problem.network.n_outputs)), np.zeros(len(boxes))
        if not self.goal.seeking:  # r^2 / 2 >= r0 r - r0^2 / 2
            seeds[:, 0], residuals = 1, slice(1, 1 + problem.model.n_residuals)
            if problem.model.n_residuals:
                seeds[:, residuals] = problem.network.forward(enclosure.centre.T)[residuals].T
                offsets -= np.square(seeds[:, residuals]).sum(axis=1) / 2
        elif len(limits):
            hardest = sides.excess().argmax(axis=1)
            seeds, offsets = side_seeds[hardest], -limits[hardest]
        else:  # no row to bound: a negative constant excludes nothing
            offsets -= 1
        if len(limits):
            multipliers = cuts.absorb(*enclosure.planes(seeds, boxes), boxes)[2][:, : len(limits)]
            seeds, offsets = seeds + multipliers @ side_seeds, offsets - multipliers @ limits
        return seeds, offsets


def _on_cubes(planes: Array, enclosure: Enclosure) -> Cuts:
    slopes, centre, radius = planes[:, :, :-1], enclosure.centre[:, None], enclosure.radius[:, None]
    size = (abs(slopes) * (abs(centre) + radius)).sum(axis=2) + abs(planes[:, :, -1])
    return Cuts(slopes * radius, planes[:, :, -1] + (slopes * centre).sum(axis=2) - ROUNDING * size)


def _blame(enclosure: Enclosure, weights: Array) -> Array:
    """Share each neuron's loss among the variables, as they share in its range."""
    blame, losses = np.zeros_like(enclosure.centre), abs(weights) * enclosure.lift
    for boxes, neurons, shares in enclosure.leanings:
        factors = losses[boxes, neurons] / np.maximum(shares.sum(axis=1), ROUNDING)
        firsts = np.flatnonzero(np.diff(boxes, prepend=-1))
        blame[boxes[firsts]] += np.add.reduceat(shares * factors[:, None], firsts)
    return blame
