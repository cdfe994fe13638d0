"""Search the networks' inputs alone, and let bound propagation complete the host.

Many integers only describe the inputs: the sign of a difference, the piece of a function, the leaf
of a tree. A MILP's tree finds those slowly, while fixing the inputs settles them at once. For a row
a'x <= b whose least activity leaves the slack s, propagation takes

    x_j <= lower_j + s / a_j  if a_j > 0,        x_j >= upper_j + s / a_j  if a_j < 0,

and rounds the bounds of integers inwards. A sample survives if no slack is negative. Arrays here
are (the host's variables, samples).
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.local.hosts.settings import COMPLETION
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array, Matrix


class InputSampler:
    def __init__(self, host: Host) -> None:
        program, problem = host.program, host.problem
        self.host, self.inputs = host, np.flatnonzero(host.inputs)
        self.low, self.high = (side[self.inputs, None] for side in problem.working)
        self.integer = np.flatnonzero(problem.model.integer)
        sides = np.r_[program.row_upper, -program.row_lower]
        rows = sparse.vstack([program.rows, -program.rows], format="csr")[np.isfinite(sides)]
        self.sides = sides[np.isfinite(sides), None] + tolerances.CONTRADICTION
        self.rising, self.falling = rows.maximum(0), (-rows).maximum(0)
        unknown = np.r_[~host.inputs, np.zeros(host.n_links, dtype=bool)]
        self.ceilings, self.floors = (_by_turn(m, unknown) for m in (self.rising, self.falling))
        self.lower, self.upper = (
            np.r_[own, side[host.n :]].clip(-COMPLETION.far, COMPLETION.far)
            for own, side in zip(problem.box, (program.lower, program.upper), strict=True)
        )
        self.affordable = max(COMPLETION.work // max(rows.nnz, len(self.lower)), 16)

    def boxes(
        self, rng: np.random.Generator, context: Context
    ) -> Iterator[tuple[Array, tuple[Array, Array]]]:
        """The best survivors z, each with bounds that keep its inputs near, but for a few.

        A MILP within those also finds the narrow feasible stretches that samples miss.
        """
        n, count = self.host.n, len(self.inputs)
        groups = min(-(-count // COMPLETION.freed), COMPLETION.boxes)
        for z in self.search(rng, context)[:n].T[: COMPLETION.boxed]:
            order = rng.permutation(self.inputs)
            for group in range(groups):
                held = np.setdiff1d(order, order[group::groups][: COMPLETION.freed])
                lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
                lower[held], upper[held] = z[held] - COMPLETION.radius, z[held] + COMPLETION.radius
                low, high = self.host.problem.working
                lower[z < low + COMPLETION.near_bound] = -np.inf
                upper[z > high - COMPLETION.near_bound] = np.inf
                yield z, (lower, upper)

    def search(self, rng: np.random.Generator, context: Context) -> Array:
        """Points (z, w) of distinct inputs that survive, best first, from a small evolution."""
        points, costs = np.zeros((len(self.lower), 0)), np.zeros(0)
        for _ in range(COMPLETION.generations):
            samples = np.unique(self._draw(points[self.inputs], rng), axis=1)
            worst = costs[-1] if len(costs) == COMPLETION.survivors else np.inf
            samples = self._most_hopeful(samples, worst, rng)
            for first in range(0, samples.shape[1], COMPLETION.batch):
                context.limits.check()
                completed = self.complete(samples[:, first : first + COMPLETION.batch])
                points = np.hstack([points, completed])
            if not points.size:
                break
            costs = self._costs(points)
            chosen = _distinct(points[self.inputs], costs)
            points, costs = points[:, chosen], costs[chosen]
        return points

    def complete(self, samples: Array) -> Array:
        """For each sample of the inputs that survives, the cheapest corner of its bounds."""
        lower, upper = (
            np.repeat(side[:, None], samples.shape[1], axis=1) for side in (self.lower, self.upper)
        )
        lower[self.inputs] = upper[self.inputs] = samples
        lower[self.host.n :] = upper[self.host.n :] = self.host.network.forward(
            lower[: self.host.n]
        )
        for _ in range(COMPLETION.rounds):
            slack = self.sides - self.rising @ lower + self.falling @ upper
            alive = (slack >= 0).all(axis=0) & (lower <= upper).all(axis=0)
            lower, upper, slack = lower[:, alive], upper[:, alive], slack[:, alive]
            old_lower, old_upper = lower.copy(), upper.copy()
            for rows, columns, weights in self.ceilings:
                upper[columns] = np.minimum(
                    upper[columns], old_lower[columns] + slack[rows] / weights
                )
            for rows, columns, weights in self.floors:
                lower[columns] = np.maximum(
                    lower[columns], old_upper[columns] - slack[rows] / weights
                )
            lower[self.integer] = np.ceil(lower[self.integer] - tolerances.CONTRADICTION)
            upper[self.integer] = np.floor(upper[self.integer] + tolerances.CONTRADICTION)
            if (lower - old_lower + old_upper - upper).max(initial=0) <= COMPLETION.settled:
                break
        sign = np.sign(self.host.program.cost)[:, None]
        return (lower + upper) / 2 - sign * (upper - lower) / 2

    def _draw(self, parents: Array, rng: np.random.Generator) -> Array:
        """Fresh samples, or else the parents with an input or two drawn anew."""
        shape = len(self.inputs), min(COMPLETION.samples, 8 * self.affordable)
        shares = rng.random(shape)
        at_bounds = rng.random(shape) < rng.choice(COMPLETION.at_bounds, shape[1])
        samples = self.low + (self.high - self.low) * np.where(at_bounds, shares.round(), shares)
        integer = self.host.problem.model.integer[self.inputs]
        samples[integer] = samples[integer].round()
        if not parents.size:
            return samples
        inherited = parents[:, rng.integers(parents.shape[1], size=shape[1])]
        return np.where(rng.random(shape) < COMPLETION.mutations / shape[0], samples, inherited)

    def _most_hopeful(self, samples: Array, worst: float, rng: np.random.Generator) -> Array:
        """As many as can be propagated, of those whose cost may yet be below `worst`."""
        host, cost = self.host, self.host.program.cost
        cheapest = np.where(cost > 0, self.lower, self.upper)
        cheapest[self.inputs] = cheapest[host.n :] = 0
        z = np.zeros((host.n, samples.shape[1]))
        z[self.inputs] = samples
        hopeful = np.flatnonzero(cost @ host.lifted(z) + cost @ cheapest < worst)
        return samples[:, rng.permutation(hopeful)[: self.affordable]]

    def _costs(self, points: Array) -> Array:
        program = self.host.program
        squares = np.square(program.squares(points)).sum(axis=0) / 2 if program.squares else 0
        return program.cost @ points + squares


def _by_turn(weights: Matrix, wanted: Array) -> list[tuple[Array, Array, Array]]:
    """The wanted columns' entries as (rows, columns, weights), with no column twice in a group."""
    entries = weights.tocsc().tocoo()  # sorted by column
    turns = np.arange(entries.nnz) - np.searchsorted(entries.col, entries.col)
    groups = [
        (turns == turn) & wanted[entries.col] for turn in np.unique(turns[wanted[entries.col]])
    ]
    return [(entries.row[g], entries.col[g], entries.data[g, None]) for g in groups]


def _distinct(inputs: Array, costs: Array) -> list[int]:
    chosen: list[int] = []
    taken = np.zeros(len(costs), dtype=bool)
    for place in np.argsort(costs, kind="stable"):
        if not taken[place] and len(chosen) < COMPLETION.survivors:
            chosen.append(int(place))
            taken |= abs(inputs - inputs[:, [place]]).max(axis=0, initial=0) < COMPLETION.apart
    return chosen
