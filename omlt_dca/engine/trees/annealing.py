"""Simulated annealing by exact line searches, on a batch of chains.

A move prices every cell on a line through each chain's point, and draws one with a probability of
exp(-merit / temperature). So a chain can cross any number of cells at once. The merit is the cost
plus a penalty on the rows that read trees or networks. The linear rows always hold.
"""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.implied_bounds import Box
from omlt_dca.engine.runtime.limits import Limits
from omlt_dca.engine.trees.completion import Completion
from omlt_dca.engine.trees.directions import Directions
from omlt_dca.engine.trees.lines import Lines, Pieces
from omlt_dca.engine.trees.model import TreeModel
from omlt_dca.engine.trees.settings import TREES
from omlt_dca.network.graph import Array

_SAMPLES = 64  # random points that give the cost and the rows their units


@dataclass
class Chains:
    """One column or entry for each chain."""

    z: Array
    cost: Array
    violation: Array  # summed over the rows, each in its unit

    def take(self, chosen: Array) -> "Chains":
        return Chains(self.z[:, chosen], self.cost[chosen], self.violation[chosen])

    def adopt(self, places: Array, other: "Chains") -> None:
        self.z[:, places], self.cost[places] = other.z, other.cost
        self.violation[places] = other.violation

    def beat(self, other: "Chains") -> Array:
        """Feasible points go by their cost, and others by their violation."""
        mine, theirs = (np.maximum(c.violation, tolerances.FEASIBLE) for c in (self, other))
        return (mine < theirs) | ((mine == theirs) & (self.cost < other.cost))


class Annealer:
    """`box` is finite, and holds the points that are worth a look."""

    def __init__(self, model: TreeModel, box: Box) -> None:
        self.model, self.box, host = model, box, model.host
        self.completion, self.lines = Completion(model), Lines(model.ensemble)
        work = len(model.ensemble.roots) + host.n_variables
        self.n_chains = int(np.clip(TREES.batch_work // work, *TREES.chains))
        width = box[1] - box[0]
        self.directions = Directions(host, self.completion.linear, self.completion.free, width)
        self._levels = {category.variable: category.values for category in model.categories}
        self._rows = np.flatnonzero(~self.completion.linear)
        defined = self.completion.defined
        self._bounded = defined[(np.isfinite(host.lower) | np.isfinite(host.upper))[defined]]
        self._lower = np.r_[host.row_lower[self._rows], host.lower[self._bounded]][:, None]
        self._upper = np.r_[host.row_upper[self._rows], host.upper[self._bounded]][:, None]
        z = self._scattered(_SAMPLES, np.random.default_rng(0))
        with np.errstate(all="ignore"):
            signals = self.completion.signals(z)
            spreads = np.vstack([host.cost(signals), self._watched(z, signals)])
            spreads = np.nan_to_num(np.ma.masked_invalid(spreads).std(axis=1).filled(0))
        spreads[spreads <= 1e-12 * np.abs(spreads).max()] = 1
        self.cost_unit, self._row_units = float(spreads[0]), spreads[1:, None]

    def completed(self, z: Array) -> Array:
        """The point, with all that follows from its free variables."""
        return self._priced(z[:, None].copy()).z[:, 0]

    def run(self, start: Array, heat: float, rng: np.random.Generator, limits: Limits) -> Chains:
        """The best point of each chain. `start` meets the linear rows, and heat 1 forgets it."""
        z = np.tile(start[:, None], self.n_chains)
        if heat == 1:
            z[self.directions.alone] = self._scattered(self.n_chains, rng)[self.directions.alone]
        chains = self._priced(z)
        best, penalty = chains.take(np.arange(self.n_chains)), TREES.penalty * self.cost_unit
        sweeps = np.clip(TREES.most_lines // max(self.completion.free.sum(), 1), 3, TREES.sweeps)
        hottest, allowed, progress = heat * TREES.hottest, limits.remaining(), 0.0
        while progress < 1 + TREES.greedy_sweeps / sweeps:
            for variables, weights in self.directions.draw(rng):
                if (left := limits.remaining()) <= 0:
                    return best
                # The chains cool sooner if the time would run out while they are hot.
                cooled = max(progress, 1.25 - 2 * left / allowed if allowed < np.inf else 0)
                temperature = (cooled < 1) * hottest * (TREES.coldest / hottest) ** cooled
                d = np.bincount(variables, weights, len(start))
                self._move(chains, d, temperature * self.cost_unit, penalty, rng)
                gains = np.flatnonzero(chains.beat(best))
                best.adopt(gains, chains.take(gains))
            chains = self._priced(chains.z)  # afresh, since the changes add up their rounding
            penalty *= 2.0 if np.median(chains.violation) > tolerances.FEASIBLE else 0.8
            progress += 1 / sweeps
        return best

    def _move(
        self, chains: Chains, d: Array, temperature: float, penalty: float, rng: np.random.Generator
    ) -> None:
        low, high = self.directions.reach(chains.z, d, *self.box)
        if not (high > low).any():
            return
        whole = bool(d[self.model.host.integer].any())
        slack = 0.25 if whole else 1e-9 * (high - low).max()  # puts t = 0 inside each line
        breaks = self._breaks(chains.z, d, high - low, rng)
        pieces = self.lines.pieces(chains.z, d, low - slack, high + slack, breaks)
        start, end = (
            np.maximum(pieces.start, low[pieces.chain]),
            np.minimum(pieces.end, high[pieces.chain]),
        )
        t, usable = self._steps(start, end, d, whole, rng)
        trials = self._trials(chains, d, t, pieces, np.flatnonzero(usable))
        chain = pieces.chain[usable]
        merits = [each.cost + penalty * each.violation for each in (chains, trials)]
        score = np.concatenate(merits)
        score -= temperature * rng.gumbel(size=len(score))  # the least is then a Boltzmann draw
        stays, score = np.split(score, [len(low)])
        np.fmin.at(stays, chain, score)
        winners = np.flatnonzero(score == stays[chain])
        chains.adopt(chain[winners], trials.take(winners))

    def _breaks(self, z: Array, d: Array, length: Array, rng: np.random.Generator) -> Array:
        """Steps of all sizes, for what changes within a cell, and one for each category."""
        sizes = rng.uniform(-1, 1, (TREES.samples_on_line, len(length))) ** 3
        levels = [
            (self._levels[k][:, None] - z[k]) / d[k] + half
            for k in np.flatnonzero(d).tolist()
            if k in self._levels
            for half in (-0.5, 0.5)
        ]
        return np.vstack([sizes * length, *levels])

    def _steps(
        self, start: Array, end: Array, d: Array, whole: bool, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """One t in each piece, as often at an end as between them, and whether there is one."""
        share = rng.uniform(-0.5, 1.5, len(start)).clip(0, 1)
        if whole:
            start, end = np.ceil(start - tolerances.INTEGER), np.floor(end + tolerances.INTEGER)
            return np.rint(start + share * (end - start)), start <= end
        moved = np.flatnonzero(d)
        margin = (self.model.ensemble.margin[moved] / abs(d[moved])).max()
        inset = np.minimum(margin, (end - start) / 4)
        return start + inset + share * (end - start - 2 * inset), end - start > 1e-4 * margin

    def _trials(self, chains: Chains, d: Array, t: Array, pieces: Pieces, kept: Array) -> Chains:
        z, moved = chains.z[:, pieces.chain[kept]], np.flatnonzero(d)
        z[moved] += d[moved, None] * t[kept]
        z[self.model.outputs[pieces.outputs]] += pieces.change[:, kept]
        return self._priced(z, outputs_known=True)

    def _priced(self, z: Array, outputs_known: bool = False) -> Chains:
        with np.errstate(all="ignore"):
            signals = self.completion.signals(z, outputs_known)
            watched, cost = self._watched(z, signals), self.model.host.cost(signals)
            missed = np.maximum(self._lower - watched, watched - self._upper).clip(0)
        violation = (missed / self._row_units).sum(axis=0)
        return Chains(z, np.nan_to_num(cost, nan=np.inf), np.nan_to_num(violation, nan=np.inf))

    def _watched(self, z: Array, signals: Array) -> Array:
        """What may leave its bounds: the rows that are not linear, and the defined variables."""
        return np.vstack([signals[self.model.host.layout.rows][self._rows], z[self._bounded]])

    def _scattered(self, count: int, rng: np.random.Generator) -> Array:
        lower, upper = self.box
        z = rng.uniform(lower[:, None], upper[:, None], (len(lower), count))
        z = np.where(self.model.host.integer[:, None], np.rint(z), z)
        for k, values in self._levels.items():
            allowed = values[(lower[k] <= values) & (values <= upper[k])]
            z[k] = rng.choice(allowed, count) if len(allowed) else z[k]
        return z
