"""Random moves of a model's decisions, drawn for many chains at once.

A move begins with two steps, and the two that keep their one-hot rows, so that reassigning is one
move. More steps then mend the other rows that it breaks. Every move keeps the equalities among the
decisions. The decisions `u` have one column for each chain.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import solve_mixed
from omlt_dca.engine.backends.program import Program, Status
from omlt_dca.engine.backends.simplex import Simplex
from omlt_dca.engine.heuristics.moves.anchors import Anchors
from omlt_dca.engine.heuristics.moves.choices import Choices, random_entries
from omlt_dca.engine.heuristics.moves.leaves import Leaves
from omlt_dca.engine.heuristics.moves.repairs import Repairs
from omlt_dca.engine.problem.incidence import choices
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Matrix

# The kinds: one step; two that cancel in a row; one back to rest and any other; two of variables
# side by side, such as a point's coordinates; two choices that change places; a jump into a leaf.
STEP, TRADE, SWAP, PAIR, EXCHANGE, JUMP = KINDS = range(6)


class _Dice(NamedTuple):
    """For each move, uniform random numbers by their use."""

    kind: Array
    first: Array
    second: Array
    active: Array
    length: Array
    first_sign: Array
    second_sign: Array
    style: Array
    spare: Array


class Moves:
    """Moves of the problem's `variables`, of which `copies` gives those of x that are multiples.

    Attributes:
        whole: A mask of the integers.
        low, span: The working box, which is finite.
        rest: For each variable, the value at which it strains its rows least.
        odds: For each kind of move, 1 if the model has such moves.
        degrees: The degrees of freedom, of which each choice is one.
        urn: The variables to draw from. One with more values to try is in it more often.
        equalities, sides: The equalities among the variables, other than choices.
        rows, columns: The rows with several variables, other than choices, and their transpose.
    """

    def __init__(self, problem: Problem, variables: Array, copies: Affine) -> None:
        model, host = problem.model, problem.host
        self.n, self.whole = len(variables), model.integer[variables]
        self.lower, self.upper = (side[variables] for side in problem.box)
        self.low, high = (side[variables] for side in problem.working)
        self.span = high - self.low

        rows = sparse.csr_array(host.rows.matrix @ copies.matrix)
        lengths, equal = np.diff(rows.indptr), model.row_lower == model.row_upper
        follows = np.diff(copies.matrix.indptr) == 0
        direct = abs(host.rows.matrix) @ follows == 0  # the rows that read nothing that follows
        one_hot, members = choices(model)
        members, one_hot = members[direct[one_hot]][:, variables], one_hot[direct[one_hot]]
        other = ~np.isin(np.arange(len(direct)), one_hot)
        self.rows = rows[other & (lengths > 1)]
        self.columns = self.rows.T.tocsr()
        self.choices = Choices(members, ~equal[one_hot], self.columns)

        kept = other & direct & equal & (lengths > 0)
        self.equalities, self.sides = rows[kept], (model.row_lower - host.rows(copies.offset))[kept]
        # Two steps cancel in all the equalities if they do in a random mixture of them.
        self.mixture = np.random.default_rng(0).uniform(1, 2, kept.sum()) @ self.equalities

        sides = np.array([model.row_lower, model.row_upper]) - host.rows(copies.offset)
        own, box = other & direct & (lengths > 1), (self.lower, self.upper)
        self.repairs = Repairs(rows[own], sides[:, own], self.choices.of < 0, box, self.whole)
        self.anchors = Anchors(problem, variables, copies, rows)
        self.rest = np.where(self.whole, np.rint(self.anchors.rest), self.anchors.rest)
        pairs = (self.span > 1).sum() + (~self.whole).sum() > 1
        self.leaves = None
        if model.trees and (model.features & ~follows[: host.n]).any():
            self.leaves = Leaves(model.trees.ensemble, copies, box, self.whole)
        trades, jumps = self.rows.shape[0] > 0, self.leaves is not None
        self.odds = np.array([1, trades, self.n > 1, pairs, len(one_hot) > 1, jumps], float)
        digits = np.where(self.whole, np.log2(1 + self.span), 6).clip(1, 6)
        self.urn = np.repeat(np.arange(self.n), digits.astype(int))
        self.degrees = len(one_hot) + (self.choices.of < 0).sum()

    def starts(self, count: int, rng: np.random.Generator, context: Context) -> Array | None:
        """Points that meet the equalities, or None. Half are uniform, and half mostly at rest."""
        shape = self.n, count
        u = self.low[:, None] + (self.span + self.whole)[:, None] * rng.random(shape)
        u = self.clip(np.where(self.whole[:, None], np.floor(u), u))
        moved = np.where(rng.random(count) < 0.5, 1, rng.random(count) ** 3)  # each point's share
        u = np.where(rng.random(shape) > moved, self.rest[:, None], u)
        choices, member = self.choices, self.choices.of >= 0
        if choices.count:
            ranks = rng.random(shape) + (self.rest[:, None] > 0) * (rng.random(shape) > moved)
            alike = rng.random((choices.by_label.shape[1], count))[choices.label[:-1]]
            ranks += 9 * alike * (rng.random(count) < 0.2)  # all the choices take one label
            empty = choices.optional[:-1, None] & (rng.random((choices.count, count)) > 0.7 * moved)
            u[member] = choices.winners(ranks)[member] & ~empty[choices.of[member]]
        if len(self.sides):
            if self._solution is None:
                return None
            tied = (self.mixture != 0) | member
            u[tied] = np.where(self.whole, np.rint(self._solution), self._solution)[tied, None]
            self.shake(u, np.arange(count), min(self.degrees // 4 + 4, 30), rng, context)
        return u

    def clip(self, u: Array) -> Array:
        return u.clip(self.lower[:, None], self.upper[:, None])

    def lengths(self, moves: Matrix) -> Array:
        """The sum of each move's steps, in whole numbers or as shares of the variables' spans."""
        return abs(moves) @ np.where(self.whole, 1, 1 / (self.span + tolerances.SOLVER))

    def shake(
        self, u: Array, chains: Array, count: int, rng: np.random.Generator, context: Context
    ) -> None:
        """Make `count` moves of these chains, in place. Each is the longest of a few."""
        for _ in range(count):
            moves = self.draw(u[:, chains], 6, self.odds, rng, context)[0]
            context.charge(2e-4)
            lengths = self.lengths(moves).reshape(len(chains), -1)
            u[:, chains] += moves[lengths.argmax(axis=1) + 6 * np.arange(len(chains))].T.toarray()

    def draw(
        self, u: Array, count: int, odds: Array, rng: np.random.Generator, context: Context
    ) -> tuple[Matrix, Array]:
        """`count` moves for each column of u in turn, as the rows of a matrix, and their kinds.

        Each column's last move changes nothing. Nor do others, if too few of the draws are valid.
        """
        strict = len(self.sides) and not self.repairs.count  # only an exchange may be valid then
        chains, drawn = u.shape[1], 2 * count if strict or count < 10 else 5 * count // 4
        context.charge(1e-4 + 1.5e-8 * u.size)
        chain = np.repeat(np.arange(chains), drawn)
        dice = _Dice(*rng.random((len(_Dice._fields), len(chain))))
        kind = np.searchsorted(np.cumsum(odds) / odds.sum(), dice.kind).clip(max=JUMP)
        chosen = self.choices.chosen(u)
        pair, ratio = self._pairs(u, chain, kind, chosen, dice)
        steps, valid = self._steps(pair, u[pair, chain], kind, ratio, dice, rng)
        if self.leaves and (some := kind == JUMP).any():
            own, lengths = self.leaves.jumps(u, chain[some], dice.first[some])
            pair, steps = (
                np.pad(each, ((0, max(len(own) - 2, 0)), (0, 0))) for each in (pair, steps)
            )
            steps[:, some], valid[some] = 0, lengths.any(axis=0)
            pair[: len(own), some], steps[: len(own), some] = own, lengths
        rivals = chosen[self.choices.of[pair], chain]
        places, changes = self.choices.completed(pair, steps, rivals, rng)
        valid &= _are_distinct(places, changes)
        if strict:
            valid &= abs((self.mixture[places] * changes).sum(axis=0)) <= tolerances.SOLVER
        kept = np.argsort(~valid.reshape(chains, drawn), kind="stable")[:, :count]
        kept = (kept + drawn * np.arange(chains)[:, None]).ravel()
        changes = changes.T[kept] * valid[kept, None]
        changes[count - 1 :: count] = 0
        starts = np.r_[0, np.count_nonzero(changes, axis=1).cumsum()]
        entries = changes[changes != 0], places.T[kept][changes != 0], starts
        moves = sparse.csr_array(entries, (len(kept), self.n))
        if self.repairs.count:
            moves = self.repairs(moves, u, chain[kept], rng, context)
            moves.data *= np.repeat(
                abs(moves @ self.mixture) <= tolerances.FEASIBLE / 10, np.diff(moves.indptr)
            )
        return moves, kind[kept]

    @cached_property
    def _solution(self) -> Array | None:
        """One point that meets the equalities and the choices."""
        rows = sparse.vstack([self.equalities, self.choices.members], format="csr")
        row_lower = np.r_[self.sides, ~self.choices.optional[:-1]]
        row_upper = np.r_[self.sides, np.ones(self.choices.count)]
        program = Program(np.zeros(self.n), rows, row_lower, row_upper, self.lower, self.upper)
        if (
            found := Simplex(program, None, None).solve(program.cost, np.inf)
        ).status is not Status.OPTIMAL:
            return None
        if abs(found.x - np.rint(found.x))[self.whole].max(initial=0) <= tolerances.INTEGER:
            return found.x  # as an assignment's vertices are
        return solve_mixed(program, self.whole, Context(), work=0.2).x

    def _pairs(
        self, u: Array, chain: Array, kind: Array, chosen: Array, dice: _Dice
    ) -> tuple[Array, Array]:
        """The two variables of each move, and the ratio at which their steps cancel in a trade."""
        random = np.array([dice.first, dice.second])
        pair, ratio = self.urn[(random * len(self.urn)).astype(int)], np.ones(len(kind))
        first, second = pair

        # A swap, and a share of the other moves, begins at a variable that is not at rest.
        owners, active = np.nonzero(self.rest != u.T)
        starts = np.searchsorted(owners, np.arange(u.shape[1] + 1))
        some = ((kind == SWAP) | (dice.active < 0.3)) & (np.diff(starts) > 0)[chain]
        first[some] = active[random_entries(starts, chain[some], dice.first[some])]

        # Variables that were written side by side often belong together.
        some = (kind == SWAP) & (dice.style > 0.7)
        distance = np.ceil(self.n ** (dice.second[some] ** 2) - 0.99)
        second[some] = (first[some] + distance * np.sign(dice.spare[some] - 0.5)) % self.n
        second[kind == PAIR] = (first[kind == PAIR] + 1) % self.n

        # A trade takes one of the first variable's rows, and another variable of that row.
        some = (kind == TRADE) & (np.diff(self.columns.indptr) > 0)[first]
        own = random_entries(self.columns.indptr, first[some], dice.spare[some] * 5 % 1)
        other = random_entries(self.rows.indptr, self.columns.indices[own], dice.second[some])
        second[some] = self.rows.indices[other]
        ratio[some] = self.columns.data[own] / self.rows.data[other]

        # In an exchange, each of two choices takes the label that the other has now.
        if (some := kind == EXCHANGE).any():
            two = (random[:, some] * self.choices.count).astype(int)
            labels = self.choices.label[chosen[two[::-1], chain[some]]]
            pair[:, some] = self.choices.by_label[two, labels]
        return pair, ratio

    def _steps(
        self,
        pair: Array,
        now: Array,
        kind: Array,
        ratio: Array,
        dice: _Dice,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """The steps of each pair of variables from their values `now`, and which are valid."""
        lower, upper, whole = self.lower[pair], self.upper[pair], self.whole[pair]
        steps = self._targets(pair, now, kind, dice, rng).clip(lower, upper) - now
        steps[1, kind == STEP] = 0
        cancelling, binary = -ratio * steps[0], whole[1] & (self.span[pair[1]] <= 1)
        traded = np.where(whole[1], np.rint(cancelling), cancelling)
        steps[1] = np.where((kind == TRADE) & ~binary, traded, steps[1])
        inside = (now[1] + steps[1] >= lower[1]) & (now[1] + steps[1] <= upper[1])
        cancels = (kind != TRADE) | (cancelling * steps[1] > 0)
        return steps, (steps[0] != 0) & inside & cancels & (pair >= 0).all(axis=0)

    def _targets(
        self, pair: Array, now: Array, kind: Array, dice: _Dice, rng: np.random.Generator
    ) -> Array:
        """Where each variable goes: a step of any scale, to an anchor, or back to rest."""
        whole, rest = self.whole[pair], self.rest[pair[0]]
        lengths = self.span[pair] * 10 ** (-3.5 * dice.length**2) * rng.random(pair.shape)
        signs = np.sign(np.array([dice.first_sign, dice.second_sign]) - 0.5)
        signs = np.where(now <= self.lower[pair], 1, np.where(now >= self.upper[pair], -1, signs))
        targets = now + signs * np.where(whole, np.ceil(lengths), lengths)
        if not self.whole.all():
            anchors = self.anchors.draw(pair.clip(0), rng.random(pair.shape))
            targets = np.where(~whole & (dice.style < 0.3), anchors, targets)
        back = (kind == SWAP) | ((dice.spare < 0.2) & ~whole[0] & (kind != PAIR))
        targets[0] = np.where(back & (now[0] != rest), rest, targets[0])
        return targets


def _are_distinct(places: Array, changes: Array) -> Array:
    """A mask of the moves that change no variable twice."""
    unused = -1 - np.arange(len(places))[:, None]
    ordered = np.sort(np.where(changes != 0, places, unused), axis=0)
    return (ordered[1:] != ordered[:-1]).all(axis=0)
