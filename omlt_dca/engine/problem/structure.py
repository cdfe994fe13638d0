"""Tell a model's *decisions* from the variables that *follow* from them, and order the latter.

A variable follows if it is

- a predictor's response;
- the last unknown of an equality, such as the next state in a chain of time steps;
- *pushed* by its cost against inequalities, as a priced slack, an epigraph or an indicator is;
- part of a switch (`switches.py`).

The method is tearing: settle all that can be computed and, when stuck, make one more decision.
"""

import enum
import gc
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.incidence import Incidence, split
from omlt_dca.engine.problem.settings import HORIZON, OTHER_SCALE
from omlt_dca.engine.problem.switches import Switch, find_switches
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Check

# Each push lists its rows' variables. Beyond this many, a row gets no more: only one could follow.
MOST_LISTED = 100_000


class Rules(enum.IntEnum):
    """Which rules may make a variable follow. Each includes those before it."""

    EQUALITIES = 0
    CONTINUOUS = 1  # pushes of continuous variables, which have slopes
    DISCRETE = 2  # pushes of integers, and switches


@dataclass(frozen=True)
class Push:
    """The variable goes down (sign 1) or up (sign -1), until its bound or one of the rows stops it.

    In an equality it has a `partner` of the opposite sign, and one of the two is at its bound.
    """

    variable: int
    sign: int
    rows: list[int]
    partner: int | None = None


class _Rank(enum.IntEnum):
    """The order in which variables are taken for decisions."""

    FIXED = 0
    INTEGER = 1
    FREE = 2  # no equality is likely to define it
    DEFINED_INPUT = 3  # of a predictor, which an equality is likely to define
    DEFINED = 4
    FOLLOWER = 5  # pushed, or part of a switch


@dataclass(slots=True)
class _Unit:
    """Something that gives its targets once its sources are known."""

    kind: str
    detail: int
    item: Any
    sources: set[int]
    targets: Sequence[int]
    unknown: int  # how many of its sources are


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector, which so many small lists would send over the user's model."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Structure:
    """The order of one host.

    Attributes:
        decisions: The variables that do not follow.
        steps: What can be computed together, by (level, kind, detail) in the order of computing.
            An item of "network" is a placement's number, of "formula" a link, of "trees" an
            output's position, of "equality" a (row, variable), and else a `Push` or a `Switch`.
        spent: The equalities that hold by themselves.
        check: It is called between steps, here and as a simulation is made, and may raise.

    With `by_link`, each of a formula's links is ordered apart. Variables in the mask `given` are
    the first to be taken for decisions.
    """

    @_uncollected()
    def __init__(
        self,
        host: Host,
        rules: Rules,
        by_link: bool = False,
        given: Array | None = None,
        check: Check = lambda: None,
    ) -> None:
        self.host, self._graph, self.check = host, Incidence(host), check
        self._equalities = host.rows.matrix.copy()  # with ones for their entries
        self._equalities.data = np.repeat(self._graph.equal, np.diff(self._equalities.indptr)) + 0
        self._equalities.eliminate_zeros()
        by_column, lengths = self._equalities.tocsc(), np.diff(self._equalities.indptr)
        self._equalities_of = split(by_column, by_column.indices)
        self._steps: dict[tuple[int, str, int], list[Any]] = defaultdict(list)
        self._level, self._deep = [-1] * host.width, [False] * host.width  # decisions have level 0
        self._unknown, self._solvable = lengths.tolist(), np.flatnonzero(lengths == 1).tolist()
        self._copies: dict[int, tuple[int, float, float]] = {}  # (decision, factor, offset)
        self._watchers: dict[int, list[_Unit]] = defaultdict(list)
        self._ready: list[_Unit] = []
        self._stalled: list[int] = []
        self._free: list[int] = []
        self.spent: list[int] = []
        self._late = self._add_followers(rules) if rules else set()
        check()
        self._add_predictors(by_link)
        self._tear(given)
        self.decisions, self.steps = np.array(self._free, int), dict(sorted(self._steps.items()))
        del self._graph, self._watchers, self._equalities, self._equalities_of

    def all(self, kind: str) -> list[Any]:
        """The items of all the steps of one kind."""
        return [item for key, items in self.steps.items() if key[1] == kind for item in items]

    @cached_property
    def copies(self) -> Affine:
        """From the decisions to x: those of x that are a multiple of one, plus a constant."""
        copies = {j: (j, 1.0, 0.0) for j in self._free} | self._copies
        variables, place = np.array(list(copies), int), np.zeros(self.host.width, int)
        decisions, factors, constants = np.reshape(list(copies.values()), (-1, 3)).T
        place[self.decisions] = np.arange(len(self.decisions))
        shape = self.host.width, len(self.decisions)
        matrix = sparse.csr_array((factors, (variables, place[decisions.astype(int)])), shape)
        return Affine(matrix, np.bincount(variables, constants, shape[0]))

    def _add(self, key: tuple[str, int], item: Any, sources: Iterable[int], targets: Any) -> None:
        """Register something that gives the targets once the sources are known."""
        sources = set(sources)
        unit = _Unit(*key, item, sources, targets, len(sources))
        for j in sources:
            self._watchers[j].append(unit)
        if not sources:
            self._ready.append(unit)

    def _add_predictors(self, by_link: bool) -> None:
        for number, each in self.host.networks.items():
            links = range(each.links.start, each.links.stop)
            if by_link and each.placement.formulas:
                own = split(each.reads, each.inputs[each.reads.indices])
                for link, sources in zip(links, own, strict=True):
                    self._add(("formula", number), link, sources, [link])
            else:
                self._add(("network", 0), number, each.inputs.tolist(), links)
        if trees := self.host.model.trees:
            for position, sources in enumerate(split(trees.reads, trees.reads.indices)):
                self._add(("trees", 0), position, sources, [int(trees.outputs[position])])

    def _add_followers(self, rules: Rules) -> set[int]:
        """Register the switches and the pushes. Returns their variables."""
        model, taken, cost = self.host.model, set[int](), self._cost_slopes()
        loose = ~(model.network_inputs | model.features | model.tree_outputs)
        loose &= (model.lower < model.upper) & ~np.isnan(cost)
        if rules < Rules.DISCRETE:
            loose &= ~model.integer
        binary = model.integer & (model.lower == 0) & (model.upper == 1) & (cost == 0) & loose
        for switch in find_switches(self._graph, np.flatnonzero(binary).tolist()):
            self.check()
            if taken.isdisjoint(switch.variables):
                self._add(("switch", len(switch.cases)), switch, switch.sources, switch.variables)
                taken.update(switch.variables)
        loose &= np.bincount(self._equalities.indices, minlength=len(cost))[: len(cost)] <= 1
        left = [j for j in np.flatnonzero(loose).tolist() if j not in taken]
        listed = defaultdict[int, int](int)
        for push in self._pushes(left, cost.tolist(), any_slope=rules is Rules.DISCRETE):
            for r in push.rows:
                listed[r] += len(self._graph.row(r))
            if any(listed[r] > max(MOST_LISTED, 2 * len(self._graph.row(r))) for r in push.rows):
                continue
            sources = {k for r in push.rows for k in self._graph.row(r)}
            sources -= {push.variable, push.partner}
            self._add(("push", len(push.rows)), push, sources, [push.variable])
            taken.add(push.variable)
        return taken

    def _pushes(self, candidates: list[int], cost: list[float], any_slope: bool) -> Iterator[Push]:
        """The pushes against inequalities, and then the pairs of slacks in equalities."""
        graph, slacks = self._graph, defaultdict[int, list[int]](list)
        for j in candidates:
            self.check()
            equalities = self._equalities_of[j]
            for sign in (1,) if equalities else (1, -1):
                rows = [r for r in graph.rows_of[j] if self._blocks(r, j, sign)]
                least = min((abs(graph.row(r)[j]) for r in rows), default=0)
                # A penalty's slack hardly shows in its rows, and gives too steep a cost to descend.
                gentle = any_slope or abs(cost[j]) <= OTHER_SCALE * least
                if not (rows and gentle and sign * cost[j] >= 0):
                    continue
                if not equalities:
                    yield Push(j, sign, rows)
                elif rows == equalities and not graph.integer[j] and graph.lower[j] > -np.inf:
                    slacks[rows[0]].append(j)
        for r, own in slacks.items():
            pair = sorted(own, key=lambda j: (-abs(cost[j]), -len(graph.rows_of[j])))[:2]
            if len(pair) == 2 and graph.row(r)[pair[0]] * graph.row(r)[pair[1]] < 0:
                yield from (Push(j, 1, [r], partner) for j, partner in (pair, pair[::-1]))

    def _cost_slopes(self) -> Array:
        """For each variable, a number with the sign of the cost's slope. NaN where that varies."""
        model, n = self.host.model, self.host.n
        cost, entries = self.host.cost[:n].copy(), model.residuals.matrix.tocoo()
        own = entries.col < n
        row, column, weight = entries.row[own], entries.col[own], entries.data[own]
        slope = weight * (weight * model.lower[column] + model.residuals.offset[row])
        rising = (np.diff(model.residuals.matrix.indptr)[row] == 1) & (slope >= -tolerances.SOLVER)
        np.add.at(cost, column, np.where(rising & (cost[column] >= 0), weight**2, np.nan))
        return cost

    def _blocks(self, r: int, j: int, sign: int) -> bool:
        """Whether row r stops variable j on its way down (sign 1) or up (sign -1)."""
        graph = self._graph
        return abs((graph.low if sign * graph.row(r)[j] > 0 else graph.high)[r]) < np.inf

    def _tear(self, given: Array | None) -> None:
        """Take each variable in turn for a decision, unless it is known by then."""
        model, rank = self.host.model, self._ranks()
        degree = np.bincount(self._graph.matrix.indices, minlength=len(rank))[: len(rank)]
        open_sides = (abs(np.array([model.lower, model.upper])) >= HORIZON).sum(axis=0)
        ranks = [rank == _Rank.INTEGER, rank == _Rank.DEFINED]
        within_rank = np.select(ranks, [model.upper - model.lower, open_sides])
        degree[rank == _Rank.DEFINED_INPUT] = 0
        lacking = np.zeros(len(rank)) if given is None else ~given
        levels, defined = self._level, (rank >= _Rank.DEFINED_INPUT).tolist()
        self._propagate()
        for turn, j in enumerate(np.lexsort((-degree, within_rank, rank, lacking)).tolist()):
            if not turn % 256:
                self.check()
            while defined[j] and self._stalled and levels[j] < 0:
                self._decide(self._side_variables(self._stalled.pop()))
            if levels[j] < 0 and not self._graph.response[j]:
                self._decide([j])

    def _ranks(self) -> Array:
        """An equality is likely to define its only continuous input, and its only other continuous
        variable. If it has a response, it may define any of them that does not feed that."""
        graph, model, entries = self._graph, self.host.model, self._equalities
        row, column = np.repeat(np.arange(entries.shape[0]), self._unknown), entries.indices
        response, integer, read = np.array([graph.response, graph.integer, graph.input], bool)
        rank = np.where(model.integer, _Rank.INTEGER, _Rank.FREE)
        responds, continuous = (entries @ response > 0)[row], ~(integer | response)
        for group, value in (
            (continuous & read, _Rank.DEFINED_INPUT),
            (continuous & ~read, _Rank.DEFINED),
        ):
            likely = group[column] & (responds | (entries @ group == 1)[row])
            for k in np.flatnonzero(likely & responds & read[column]).tolist():
                likely[k] = not self._feeds(int(column[k]), int(row[k]))
            rank[column[likely]] = value
        continuous[np.flatnonzero(rank == _Rank.DEFINED)] = False
        rank[self._tied_to_defined(continuous)] = _Rank.DEFINED
        rank[list(self._late)] = _Rank.FOLLOWER
        return np.where(model.lower == model.upper, _Rank.FIXED, rank)

    def _tied_to_defined(self, undefined: Array) -> list[int]:
        """Those of a mask that equalities tie to defined variables alone, as a total of costs."""
        graph, counts, tied = self._graph, self._equalities @ undefined, []
        loose = self._equalities @ (undefined & ~np.array(graph.input, bool))
        left, queue = counts.tolist(), np.flatnonzero((counts == 1) & (loose == 1)).tolist()
        while queue:
            for j in graph.row(queue.pop()):
                if undefined[j] and not graph.input[j]:
                    undefined[j] = False
                    tied.append(j)
                    for r in self._equalities_of[j]:
                        left[r] -= 1
                        queue += [r] * (left[r] == 1)
        return tied

    def _feeds(self, j: int, r: int) -> bool:
        """Whether a predictor reads variable j, and gives a response of row r."""
        row = self._graph.row(r)
        responses = [k for k in row if self._graph.response[k]]
        return any(k in unit.targets for unit in self._watchers.get(j, ()) for k in responses)

    def _side_variables(self, r: int) -> list[int]:
        """The unknowns of an equality that alone keep it from defining a predictor's input."""
        graph = self._graph
        unknown = [j for j in graph.row(r) if self._level[j] < 0]
        side = [j for j in unknown if not (graph.input[j] or graph.response[j] or j in self._late)]
        wanted = len(side) == len(unknown) - 1 and any(graph.input[j] for j in unknown)
        return side if wanted else []

    def _decide(self, variables: list[int]) -> None:
        self._free += variables
        self._settle(variables, 0, False)
        if self._ready or self._solvable:
            self._propagate()

    def _settle(self, targets: Iterable[int], level: int, deep: bool) -> None:
        """Mark variables as known. `deep` ones depend on more than equalities."""
        graph, unknown = self._graph, self._unknown
        for j in targets:
            self._level[j], self._deep[j] = level, deep
            for unit in self._watchers.get(j, ()):
                unit.unknown -= 1
                if not unit.unknown:
                    self._ready.append(unit)
            for r in self._equalities_of[j]:
                unknown[r] -= 1
                if unknown[r] == 1:
                    self._solvable.append(r)
                elif graph.response[j]:
                    self._stalled.append(r)

    def _propagate(self) -> None:
        """Settle all that can be computed from what is known."""
        levels = self._level
        while self._ready or self._solvable:
            if not self._ready:
                self._define(self._solvable.pop())
                continue
            unit = self._ready.pop()
            if max([levels[j] for j in unit.targets]) < 0:
                level, item = 1 + max([levels[j] for j in unit.sources], default=0), unit.item
                self._steps[level, unit.kind, unit.detail].append(item)
                self._settle(unit.targets, level, True)
                if isinstance(item, Switch):
                    self.spent += item.ties
                elif isinstance(item, Push) and (item.partner or -1) > item.variable:
                    self.spent += item.rows

    def _define(self, r: int) -> None:
        """Let an equality give its last unknown, if it should."""
        graph, levels = self._graph, self._level
        if not self._unknown[r]:
            return
        row = graph.row(r)
        if graph.response[j := min(row, key=levels.__getitem__)]:
            return
        others, pivot = [k for k in row if k != j], row[j]
        deep = any(map(self._deep.__getitem__, others))
        if not self._may_define(r, j, others, deep):
            return
        if len(others) == 1 and self._is_copy(k := others[0]):
            decision, factor, offset = self._copies.get(k, (k, 1.0, 0.0))
            constant = (graph.low[r] - row[k] * offset) / pivot
            self._copies[j] = decision, -row[k] * factor / pivot, constant
        level = 1 + max(0, *map(levels.__getitem__, row))
        self._steps[level, "equality", 0].append((r, j))
        self.spent.append(r)
        self._settle([j], level, deep)

    def _is_copy(self, j: int) -> bool:
        """Whether it is a decision, or a multiple of one plus a constant."""
        return self._level[j] == 0 or j in self._copies

    def _may_define(self, r: int, j: int, others: list[int], deep: bool) -> bool:
        graph, row = self._graph, self._graph.row(r)
        if abs(row[j]) * HORIZON < max(map(abs, row.values())):
            return False
        if graph.integer[j]:  # only from whole multiples of integers with shorter ranges
            span = graph.upper[j] - graph.lower[j] + (len(row) == 2)
            fits = (graph.integer[k] and graph.upper[k] - graph.lower[k] < span for k in others)
            rests = (math.remainder(a / row[j], 1) for a in (graph.low[r], *row.values()))
            return all(fits) and max(map(abs, rests)) <= tolerances.INTEGER
        if len(row) > 2 and not deep:  # a total stays a row, which treats its members alike
            alike = (k for k in others if self._is_copy(k) and not graph.integer[k])
            return all(graph.input[k] != graph.input[j] for k in alike)
        return True
