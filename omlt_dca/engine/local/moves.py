"""Climb over integers by flips, swaps and one-hot moves, each batch judged on the true networks.

A *move* changes one free integer, or two that share an equality and so keep it: in a one-hot group
that is a change of category. When no move gains, pairs of moves are tried, such as closing one site
and opening another. Points are ranked by ``cost + penalty * (sum of the rows' violations)``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.lattice import Lattice
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array, Matrix
from omlt_dca.network.matrices import to_dense


@dataclass(frozen=True)
class MoveSettings:
    penalty: float = 1e4
    most_moves: int = 200_000  # that are listed
    batch: int = 1000  # moves that are tried in one step
    # Pairs begin with this many of the moves that lower the cost most ...
    leaders: int = 48
    # ... and this many are evaluated, which the sum of their two effects ranks best.
    pairs: int = 400
    # That ranking minds this many rows: those that moves miss most often.
    ranking_rows: int = 16
    most_steps: int = 1000
    cached_values: int = 30_000
    few_variables: int = 64  # up to here, a batch of moves is a dense matrix
    # In a tabu search, a variable rests for a number of steps in this range.
    rest: tuple[int, int] = (3, 9)


MOVES = MoveSettings()


class Climber:
    """Moves are arrays (slots, moves) of variables and of steps. An unused slot has a step of 0."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.variables, self.steps = _list_moves(lattice)
        # What a step of each variable adds to each layer, as rows, which are quick to gather.
        self.effects: list[Matrix] = [
            None
            if (m := dict(layer.terms).get(0)) is None
            else (m.T.tocsr() if sparse.issparse(m) else m.T.copy())
            for layer in lattice.network.layers
        ]

    def climb(
        self, u: Array, rng: np.random.Generator, context: Context, patience: int = 0
    ) -> tuple[Array, float]:
        """A point that no move or pair improves, and its merit.

        With `patience` it is a tabu search: it goes on downhill or uphill until so many steps have
        found nothing better, and a variable that has just moved must rest for a few steps.
        """
        u, now = u.copy(), self.lattice.network.forward(u)
        best, least, idle, rests_until = u.copy(), float(self._merit(now)), 0, np.zeros(len(u))
        for step in range(MOVES.most_steps):
            context.limits.check()
            variables, steps, signals, merits = self._neighbours(u, now, least, rng)
            resting = (rests_until[variables] > step).any(axis=0)
            merits[resting & (merits >= least - tolerances.GAIN)] = np.inf
            idle = 0 if merits.min(initial=np.inf) < least - tolerances.GAIN else idle + 1
            if idle > patience or not np.isfinite(merits).any():
                break
            chosen = merits.argmin()
            np.add.at(u, variables[:, chosen], steps[:, chosen])
            now = signals[:, chosen]
            if idle:
                rests_until[variables[:, chosen]] = step + rng.integers(*MOVES.rest)
            else:
                best, least = u.copy(), float(merits[chosen])
        return best, least

    def _neighbours(
        self, u: Array, now: Array, least: float, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Array]:
        """Moves with their signals and merits. Pairs join them if no move gets below `least`."""
        possible = self._possible(u)
        if len(possible) > MOVES.batch:
            possible = rng.choice(possible, MOVES.batch, replace=False)
        variables, steps = self.variables[:, possible], self.steps[:, possible]
        merits = self._merit(signals := self._signals(u, variables, steps))
        if not len(possible) or merits.min() < least - tolerances.GAIN:
            return variables, steps, signals, merits
        first, second = self._promising_pairs(now, signals, variables)
        paired = [np.vstack([part[:, first], part[:, second]]) for part in (variables, steps)]
        signals = np.hstack([signals, self._signals(u, *paired)])
        return (
            np.hstack([np.vstack([variables, variables]), paired[0]]),
            np.hstack([np.vstack([steps, 0 * steps]), paired[1]]),
            signals,
            self._merit(signals),
        )

    def shaken(self, u: Array, count: int, rng: np.random.Generator) -> Array:
        """The point after `count` random moves."""
        u = u.copy()
        for _ in range(count):
            if len(possible := self._possible(u)):
                move = possible[rng.integers(len(possible))]
                np.add.at(u, self.variables[:, move], self.steps[:, move])
        return u

    def _possible(self, u: Array) -> Array:
        up, down = (
            (self.lattice.upper - u)[self.variables],
            (self.lattice.lower - u)[self.variables],
        )
        return np.flatnonzero(((self.steps <= up) & (self.steps >= down)).all(axis=0))

    def _signals(self, u: Array, variables: Array, steps: Array) -> Array:
        """(signals, moves), in batches that stay in the processor's cache."""
        slots, count = steps.shape
        entries = steps.T.ravel(), variables.T.ravel(), slots * np.arange(count + 1)
        moves = sparse.csr_array(entries, (count, len(u)))
        moves = moves.toarray() if len(u) <= MOVES.few_variables else moves
        size = max(MOVES.cached_values // max(self.lattice.network.sizes[1:]), 32)
        batches = [moves[first : first + size] for first in range(0, count, size)]
        return np.hstack([self._forward(u, batch) for batch in batches or [moves]])

    def _forward(self, u: Array, moves: Matrix) -> Array:
        """A move touches few inputs, so their share in each layer is only updated."""
        count, after = moves.shape[0], [u]
        for layer, effects in zip(self.lattice.network.layers, self.effects, strict=True):
            a = np.zeros((layer.size, count)) if effects is None else to_dense(moves @ effects).T
            a += (layer.bias if effects is None else layer.bias + u @ effects)[:, None]
            for source, matrix in (term for term in layer.terms if term[0]):
                a += matrix @ after[source]
            after.append(layer.function.evaluate(*layer.arguments(a, after)))
        return after[-1]

    def _merit(self, signals: Array) -> Array:
        missed = self._violations(signals[self.lattice.layout.rows]).sum(axis=0)
        merit = self.lattice.host.problem.model.cost(signals) + MOVES.penalty * missed
        return np.where(np.isnan(merit), np.inf, merit)

    def _violations(self, rows: Array, chosen: Array | slice = slice(None)) -> Array:
        lower, upper = self.lattice.row_lower[chosen], self.lattice.row_upper[chosen]
        missed = np.maximum(lower - rows.T, rows.T - upper).T
        return np.where(missed <= tolerances.SOLVER, 0, missed)

    def _promising_pairs(self, now: Array, signals: Array, variables: Array) -> tuple[Array, Array]:
        lattice = self.lattice
        costs, rows = lattice.host.problem.model.cost(signals), signals[lattice.layout.rows]
        leaders = np.argsort(costs, kind="stable")[: MOVES.leaders]
        estimates = costs[leaders, None] + costs
        counts = (self._violations(rows) > 0).sum(axis=1)
        chosen = np.argsort(-counts, kind="stable")[: min(MOVES.ranking_rows, (counts > 0).sum())]
        changes = rows[chosen] - now[lattice.layout.rows][chosen, None]
        sums = rows[chosen][:, leaders, None] + changes[:, None, :]
        estimates += MOVES.penalty * self._violations(sums, chosen).sum(axis=0)
        estimates[
            (variables[:, None, leaders, None] == variables[None, :, None]).any(axis=(0, 1))
        ] = np.inf
        estimates[:, leaders] += np.tril(np.full((len(leaders),) * 2, np.inf))  # each pair once
        count = min(MOVES.pairs, estimates.size)
        best = np.argpartition(estimates, count - 1, axis=None)[:count]
        first, second = np.divmod(best[np.isfinite(estimates.flat[best])], len(costs))
        return leaders[first], second


def _list_moves(lattice: Lattice) -> tuple[Array, Array]:
    """Steps of 1, 2, 4 and so on: alone outside the equalities, and in pairs that keep one."""
    spans = np.where(lattice.integer, np.minimum(lattice.upper - lattice.lower, 2**10), 0)
    lengths = 2.0 ** np.arange(11)
    variables, powers = np.nonzero(lengths <= np.maximum(spans / 2, spans.clip(0, 1))[:, None])
    variables, steps = np.tile(variables, 2), np.r_[lengths[powers], -lengths[powers]]
    # Two steps cancel in the equalities if a random mixture of those says so.
    rng = np.random.default_rng(0)
    mixture = rng.uniform(1, 2, lattice.equalities.shape[0]) @ lattice.equalities
    changes = (mixture[variables] * steps).round(9)
    alone, rising, falling = (np.flatnonzero(np.sign(changes) == sign) for sign in (0, 1, -1))
    falling = falling[np.argsort(-changes[falling], kind="stable")]
    first, last = (
        np.searchsorted(-changes[falling], changes[rising], s) for s in ("left", "right")
    )
    counts = np.minimum(last - first, max(MOVES.most_moves // max(len(rising), 1), 1))
    up = np.repeat(np.arange(len(rising)), counts)
    turn = (
        np.arange(len(up))
        - (np.cumsum(counts) - counts)[up]
        + rng.integers(2**30, size=len(rising))[up]
    )
    pairs = np.array([rising[up], falling[first[up] + turn % (last - first)[up]]])
    pairs = pairs[:, variables[pairs[0]] != variables[pairs[1]]]
    return (
        np.hstack([np.tile(variables[alone], (2, 1)), variables[pairs]]),
        np.hstack([[steps[alone], 0 * steps[alone]], steps[pairs]]),
    )
