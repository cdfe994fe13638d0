"""Iterated local search on the decisions, in which all else follows by simulation.

Several chains run at once. Each takes the best of a batch of moves, judged by its cost plus a
penalty on the rows that it misses. At a local optimum it goes back to its best point, its *home*,
and is shaken or annealed. A maximum of many pieces is rounded at first, since it has plateaus.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.heuristics.landscape import Landscape
from omlt_dca.engine.heuristics.moves import KINDS
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.successive import SuccessiveLps
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.network.graph import Array, Matrix

# The widths over which a chain rounds a maximum, from one local optimum to the next.
SOFTNESS = np.array([0.03, 0.008, 0.002, 0.0005, 0])
# The price of missing a row. A chain's own rises from the first, and homes are judged by the last.
FIRST_PENALTY, LAST_PENALTY = 3.0, 1e3
# A chain starts afresh after this many shakes without a gain.
MOST_STALE = 5
# The best few moves of a batch are also tried together.
JOINED = 12
# A smaller gain is noise, or only creeping.
GAIN = 1e-5


@dataclass
class Chains:
    """One column or entry for each chain."""

    u: Array
    home: Array
    home_merit: Array
    vouched: Array  # the merit of its last trial, or of a point that it was given
    penalty: Array
    level: Array  # a place in SOFTNESS
    failures: Array  # moves since the last gain
    stale: Array  # shakes since the last better home
    temperature: Array  # NaN at the first step of an annealing
    cooling: Array  # the steps that are left of it
    tried: Array  # for each kind of move, how often it was tried lately
    won: Array  # and how often it was among the best
    anneals: float = 1  # for each chain so far, from 1
    polished: float = np.inf  # the merit of the best home that was given a local solve

    @classmethod
    def at(cls, u: Array, level: int) -> "Chains":
        """New chains, one from each column of u."""
        count = u.shape[1]
        return cls(
            u=u,
            home=u.copy(),
            home_merit=np.full(count, np.inf),
            vouched=np.full(count, np.inf),
            penalty=np.full(count, FIRST_PENALTY),
            level=np.full(count, level),
            failures=np.zeros(count),
            stale=np.zeros(count),
            temperature=np.zeros(count),
            cooling=np.zeros(count),
            tried=np.ones(len(KINDS)),
            won=np.ones(len(KINDS)),
        )

    def credit(self, tried: Array, won: Array) -> None:
        """Add the kinds of some moves to the running counts."""
        self.tried = 0.9 * self.tried + np.bincount(tried, minlength=len(KINDS)) + 0.1
        self.won = 0.9 * self.won + np.bincount(won, minlength=len(KINDS)) + 1e-4


class Climb(Heuristic):
    name, multistart, long_turns = "climb", True, True

    @cached_property
    def land(self) -> Landscape:
        return self.shared.landscape

    @cached_property
    def shape(self) -> tuple[int, int]:
        """How many chains there are, and how many moves each tries in a step."""
        call, point = self.land.work
        batch = int(np.clip(3 * call / point, 32, 2048))
        moves = min(max(2 * self.land.moves.n, 48), batch, 256)
        return batch // moves, moves

    @cached_property
    def patience(self) -> int:
        """The moves without a gain after which a chain is at a local optimum."""
        return min(100 + 6 * self.land.moves.n, 3000)

    def cost(self) -> float | None:
        model = self.problem.model
        if not model.is_discrete or not self.land.usable:
            return None
        chains, moves = self.shape
        steps = 10 + 3 * self.patience / moves + self.land.moves.degrees / 4
        # Random steps place many continuous variables poorly, but slopes cannot place trees'.
        handicap = min(1 + (~self.land.moves.whole).sum() / 30, 2 if model.trees else np.inf)
        return float(steps * (self.land.work @ [1, chains * moves]) * handicap)

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        report, end = Report(), context.work + task.budget
        count = int(min(self.shape[0], task.starts))
        if (chains := copy.deepcopy(task.memory)) is None:
            if (u := self._starts(count, task, rng, context)) is None:
                return Report(exhausted=True)
            chains, report.starts = Chains.at(u, self._first_level), count
        # A lone chain first descends from a start of its own.
        if task.elites and (len(chains.stale) > 1 or chains.home_merit[0] < np.inf):
            self._adopt(chains, task.elites[0])
        while context.work < end and context.limits.remaining() > 0:
            self._step(chains, rng, context)
            if len(stuck := np.flatnonzero(chains.failures >= self.patience)):
                self._move_on(chains, stuck, report, rng, context)
        self._offer_the_best(chains, task, report, context)
        report.memory = chains
        return report

    @property
    def _first_level(self) -> int:
        return 0 if self.land.has_plateaus else len(SOFTNESS) - 1

    def _near(self, merit: Array) -> float:
        """A smaller gain on these merits only refines a local optimum."""
        return 10 * self.problem.resolution(merit.min())

    def _vouch(self, chains: Chains, some: Array, merit: Array, report: Report) -> None:
        """Report the chains that have reached the least merit, unless they only refined it."""
        least, near = min(merit.min(), chains.home_merit.min()), self._near(merit)
        new = (merit <= least + near) & (merit < chains.vouched[some] - near)
        chains.vouched[some[new]] = merit[new]
        report.trials += merit[new].tolist()

    def _starts(
        self, count: int, task: Task, rng: np.random.Generator, context: Context
    ) -> Array | None:
        """Random decisions. While no point is known, half are those of many that miss least."""
        if (u := self.land.moves.starts(count, rng, context)) is None:
            return None
        if not task.elites and self.land.rate(u, context)[1].all():
            u = np.c_[u, self.land.moves.starts(32 + 8 * count, rng, context)]
        nearest = np.argsort(self.land.rate(u, context)[1], kind="stable")[: (count + 1) // 2]
        return np.c_[u[:, nearest], np.delete(u, nearest, axis=1)][:, :count]

    def _adopt(self, chains: Chains, best: Candidate) -> None:
        """Move the worst chain to another heuristic's point, if that beats every home."""
        if best.cost < min(chains.home_merit.min() - GAIN, chains.polished - 10 * GAIN):
            worst = chains.home_merit.argmax()
            chains.u[:, worst] = chains.home[:, worst] = best.z[self.land.decisions]
            chains.home_merit[worst] = chains.vouched[worst] = chains.polished = best.cost
            chains.level[worst], chains.stale[worst] = max(self._first_level, 2), 0

    def _step(self, chains: Chains, rng: np.random.Generator, context: Context) -> None:
        """Let each chain take the best of a batch of moves, or several that are better together."""
        count, rates = self.shape[1], chains.won / chains.tried
        odds = self.land.moves.odds * (0.1 + rates / rates.max())
        moves, kinds = self.land.moves.draw(chains.u, count, odds, rng, context)
        merits = self._merits(chains, moves, context)
        now, gains = merits[:, -1:], np.nan_to_num(merits[:, -1:] - merits)
        luck = self._luck(chains, moves, gains, rng)
        if self.land.has_plateaus:  # so a move that changes nothing may prepare one that gains
            moved = np.diff(moves.indptr).reshape(gains.shape) > 0
            luck += 0.05 * GAIN * rng.random(gains.shape) * moved
        gains += luck
        best = np.argsort(-gains, axis=1)[:, :JOINED] + count * np.arange(len(gains))[:, None]
        good, gained = gains.take(best) > 1e-2 * GAIN, gains.max(axis=1)
        real = gains.take(best[:, :3]) > 0.1 * GAIN
        chains.credit(kinds, kinds[best[:, :3][real]])
        moves, taken = moves[best.ravel()], good & (np.arange(best.shape[1]) == 0)
        if real[:, 2].mean() > 0.3:  # many chains have three good moves or more
            good &= ~_clashes(moves, good.shape)
            prefixes = good[:, None] & np.tri(best.shape[1], dtype=bool)
            joint = now - self._merits(chains, _sums(prefixes) @ moves, context)
            joint = np.nan_to_num(joint) + (luck.take(best) * good).cumsum(axis=1)
            taken, gained = prefixes[np.arange(len(good)), joint.argmax(axis=1)], joint.max(axis=1)
        entries = np.repeat(np.arange(taken.size), np.diff(moves.indptr))
        own = moves.indices, entries // taken.shape[1]
        np.add.at(chains.u, own, moves.data * taken.take(entries))
        chains.failures = np.where(
            (gained > GAIN) | (chains.cooling > 0), 0, chains.failures + count
        )

    def _luck(self, chains: Chains, moves: Matrix, gains: Array, rng: np.random.Generator) -> Array:
        """The loss that each move may cause and still be taken, by Metropolis's rule.

        An annealing begins near the least tenth of the long moves' losses, and cools evenly.
        """
        if not chains.cooling.any():
            return np.zeros(gains.shape)
        for chain in np.flatnonzero(np.isnan(chains.temperature)):
            long = self.land.moves.lengths(moves).reshape(gains.shape)[chain] > 0.05
            losses = -gains[chain, long & (gains[chain] < -GAIN)]
            level = np.quantile(losses, 0.1) if len(losses) else 0
            chains.temperature[chain] = level * 10 ** rng.uniform(-0.7, 0.3)
        luck = chains.temperature[:, None] * rng.exponential(size=gains.shape) * (gains != 0)
        chains.temperature *= 1 - 1 / chains.cooling.clip(1)
        chains.cooling = (chains.cooling - 1).clip(0)
        return luck

    def _merits(self, chains: Chains, moves: Matrix, context: Context) -> Array:
        """(chains, moves): the merit after each move, of which each chain has as many."""
        count = moves.shape[0] // len(chains.level)
        softness = np.repeat(SOFTNESS[chains.level], count) if self.land.has_plateaus else None
        cost, missed = self.land.rate(chains.u, context, moves, softness)
        return (cost + np.repeat(chains.penalty, count) * missed).reshape(-1, count)

    def _move_on(
        self,
        chains: Chains,
        stuck: Array,
        report: Report,
        rng: np.random.Generator,
        context: Context,
    ) -> None:
        """Lead chains out of their local optima: by a stricter merit, a shake, heat or a start."""
        chains.failures[stuck] = 0
        done, merit = self._tighten(chains, stuck, context)
        if not len(done):
            return
        self._vouch(chains, done, merit, report)
        self._go_home(chains, done, merit)
        chains.penalty[done] = FIRST_PENALTY * 10 ** rng.uniform(-2, 0, len(done))
        warm = rng.random(len(done)) < 0.5
        if not warm.all():
            self.land.moves.shake(chains.u, done[~warm], int(rng.integers(2, 7)), rng, context)
        longest = 2 * min(self.land.moves.degrees, 200) * chains.anneals**0.7
        chains.cooling[done[warm]] = 10 + np.rint(longest * rng.random(warm.sum()))
        chains.temperature[done[warm]] = np.nan
        chains.anneals += warm.sum() / len(chains.stale)
        old = done[chains.stale[done] > MOST_STALE]
        if len(old) and (u := self.land.moves.starts(len(old), rng, context)) is not None:
            leader = old[chains.home_merit[old].argmin()]
            if found := offer(self.problem, context, self.land.point(chains.home[:, leader])):
                report.ends.append(found)
            chains.u[:, old], chains.home_merit[old], chains.vouched[old] = u, np.inf, np.inf
            chains.level[old], chains.stale[old] = self._first_level, 0
            chains.temperature[old] = chains.cooling[old] = 0
            report.starts += len(old)

    def _tighten(self, chains: Chains, stuck: Array, context: Context) -> tuple[Array, Array]:
        """Sharpen each chain's maxima, or else raise its penalty if it misses a row.

        Returns the chains for which neither is left to do, with their merits.
        """
        soft = chains.level[stuck] < len(SOFTNESS) - 1
        chains.level[stuck[soft]] += 1
        sharp = stuck[~soft]
        cost, missed = self.land.rate(chains.u[:, sharp], context)
        lenient = (missed > 0) & (chains.penalty[sharp] < LAST_PENALTY)
        chains.penalty[sharp[lenient]] *= 6
        return sharp[~lenient], (cost + LAST_PENALTY * missed)[~lenient]

    def _go_home(self, chains: Chains, done: Array, merit: Array) -> None:
        """Put chains at their homes. A point that is no worse than its home becomes the home."""
        before = chains.home_merit[done]
        no_worse = done[merit <= before + GAIN]
        chains.home[:, no_worse] = chains.u[:, no_worse]
        chains.home_merit[done] = np.minimum(before, merit)
        chains.stale[done] = np.where(merit < before - self._near(merit), 0, chains.stale[done] + 1)
        chains.u[:, done], chains.level[done] = chains.home[:, done], max(self._first_level, 1)

    def _offer_the_best(self, chains: Chains, task: Task, report: Report, context: Context) -> None:
        """Offer the best point of any chain. Solve for its continuous decisions if it is new."""
        u = np.hstack([chains.home, chains.u])
        cost, missed = self.land.rate(u, context)
        merits = cost + LAST_PENALTY * missed
        self._vouch(chains, np.arange(len(chains.stale)), merits.reshape(2, -1).min(axis=0), report)
        merit, z = merits.min(), self.land.point(u[:, merits.argmin()])
        found = offer(self.problem, context, z)
        promising, new = merit < task.best + 0.02, abs(merit - chains.polished) > GAIN
        if promising and new and not self.land.moves.whole.all():
            lps, chains.polished = SuccessiveLps(self.shared.planes, context), merit
            if polished := self.shared.polish(z, lps, 0.05, np.inf):
                report.ends.append(polished)
        if found:
            report.ends.append(found)


def _clashes(moves: Matrix, shape: tuple[int, ...]) -> Array:
    """(chains, moves): a mask of the moves that change a variable that an earlier move changes."""
    move = np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr))
    later = np.ones(len(move))
    later[np.unique(move // shape[1] * moves.shape[1] + moves.indices, return_index=True)[1]] = 0
    return np.bincount(move, later, moves.shape[0]).reshape(shape) > 0


def _sums(masks: Array) -> Matrix:
    """The block-diagonal matrix of these square masks."""
    count, size, _ = masks.shape
    chain, _, column = np.nonzero(masks)
    starts = np.r_[0, masks.sum(axis=2).cumsum()]
    entries = np.ones(len(chain)), chain * size + column, starts
    return sparse.csr_array(entries, (count * size, count * size))
