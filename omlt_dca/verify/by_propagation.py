"""Decide all the cases that share a box at once, on the network reduced to that box.

A case is impossible if, at every point of the box, one of its rows is positive. So the quantity to
bound is the largest row, and a point at which that is negative is a counterexample.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from omlt_dca._support import progress
from omlt_dca.engine.proof.neurons.bounder import Map
from omlt_dca.engine.proof.neurons.descent import descend
from omlt_dca.engine.proof.neurons.search import neuron_tree, split_allowance, workers
from omlt_dca.engine.proof.settings import NEURONS, STAGES
from omlt_dca.engine.runtime.limits import Limits
from omlt_dca.network.graph import Array, Layer, Network
from omlt_dca.network.relaxation.ascent import batch_size, maximise, tightened
from omlt_dca.network.relaxation.dual import DualProblem, Splits
from omlt_dca.network.relaxation.reduced import ReducedNetwork
from omlt_dca.network.relaxation.reduction import (
    NoFiniteBound,
    is_slow_to_reduce,
    reduce_by_intervals,
    reduce_network,
)
from omlt_dca.network.relaxation.settings import RELAXATION
from omlt_dca.verify.case import PropertyCase
from omlt_dca.verify.counterexample import Witness
from omlt_dca.verify.settings import PROPERTY


@dataclass(frozen=True)
class _Impossible:
    """The target of a case's tree."""

    limits: Limits
    cutoff = math.ulp(0)
    met = False

    def check(self) -> None:
        self.limits.check()


def decide_by_propagation(
    cases: list[PropertyCase], witness: Witness, limits: Limits, threads: int, seed: int
) -> set[PropertyCase]:
    """Remove the cases that are proven impossible. Returns those that were searched for a point.

    Raises:
        Counterexample: One was confirmed.
        Stop: The time is up.
    """
    hard, searched = [], set()
    for members in _sharing_a_box(cases):
        rng = np.random.default_rng(seed)
        try:
            if is_slow_to_reduce(witness.loaded.network):  # a counterexample should not wait
                group = _Group(members, cases, witness, limits, reduce_by_intervals)
                group.search_roughly(rng)
            group = _Group(members, cases, witness, limits, reduce_network)
        except NoFiniteBound:
            continue
        group.bound(rng)
        searched.update(members)
        if group.open and group.wide:
            hard.append(group)
    with workers(threads) as spread:
        for group in hard:
            group.network = tightened(group.network, limits.check)
            group.bound(None)
        waiting = [(group, case) for group in hard for case in group.open]
        with progress(len(waiting), "branch", "case") as bar:
            _branch(waiting, spread, bar.update)
    return searched


def _sharing_a_box(cases: list[PropertyCase]) -> list[list[PropertyCase]]:
    boxes: dict[bytes, list[PropertyCase]] = defaultdict(list)
    for case in cases:
        if case.rows and np.isfinite([case.lower, case.upper]).all():
            boxes[case.lower.tobytes() + case.upper.tobytes()].append(case)
    groups = []
    for members in boxes.values():
        step = max(PROPERTY.most_rows // max(len(case.rows) for case in members), 1)
        groups += [members[first : first + step] for first in range(0, len(members), step)]
    return groups


class _Group:
    """Cases on one box. The outputs of `network` are all their rows."""

    def __init__(
        self,
        members: list[PropertyCase],
        cases: list[PropertyCase],
        witness: Witness,
        limits: Limits,
        reduce: Callable[..., ReducedNetwork],
    ) -> None:
        self.open, self.cases, self.witness = list(members), cases, witness
        self.target, ends = _Impossible(limits), np.cumsum([len(case.rows) for case in members])
        self.rows = {
            c: np.arange(end - len(c.rows), end) for c, end in zip(members, ends, strict=True)
        }
        network = _with_rows(witness.loaded.network, members)
        self.network = reduce(network, members[0].lower, members[0].upper, limits.check)

    @property
    def wide(self) -> bool:
        """With fewer inputs, the solver's splitting of the box beats any tuning of the lines."""
        return self.network.n_inputs > STAGES.split_variables

    def problem(self, cases: list[PropertyCase]) -> DualProblem:
        """With one column for each case."""
        owners = np.repeat(np.arange(len(cases)), [len(case.rows) for case in cases])
        rows = self.network.outputs.rows(np.concatenate([self.rows[case] for case in cases]))
        used = owners[:, None] == np.arange(len(cases)) if len(cases) > 1 else None
        return DualProblem(self.network, None, rows, Splits.none(len(cases)), used=used)

    def bound(self, rng: np.random.Generator | None) -> None:
        """Bound the open cases in batches. With `rng`, search those that are left for a point."""
        step = batch_size(self.network)
        bounds: dict[PropertyCase, float] = {}
        starts: dict[PropertyCase, Array] = {}
        for batch in [self.open[first : first + step] for first in range(0, len(self.open), step)]:
            sizes, target = RELAXATION.root if self.wide else None, self.target
            found = maximise(self.problem(batch), sizes, None, target.cutoff, check=target.check)
            bounds.update(zip(batch, found.bounds, strict=True))
            starts.update(zip(batch, found.minimiser.T, strict=True))
        for case in sorted(self.open, key=bounds.__getitem__, reverse=True):
            if bounds[case] >= self.target.cutoff:
                self.close(case)
        self.open.sort(key=bounds.__getitem__)
        if rng is not None:
            for case in self.open:
                self._search(case, starts[case], rng)

    def search_roughly(self, rng: np.random.Generator) -> None:
        """One start for each of the cases that come closest to holding at the box's centre."""
        v, _ = self.network.forward(np.zeros((self.network.n_inputs, 1)))
        rows = self.network.outputs(v)[:, 0]
        cases = sorted(self.open, key=lambda case: rows[self.rows[case]].max())[
            : PROPERTY.rough_starts
        ]
        t = rng.uniform(-0.5, 0.5, (self.network.n_inputs, len(cases)))
        points, merits = descend(self.problem(cases), t, self.target.check)
        for case, point, merit in zip(cases, points.T, merits, strict=True):
            self.try_point(case, self.network.inputs_at(point), merit)

    def close(self, case: PropertyCase) -> None:
        self.open.remove(case)
        self.cases.remove(case)

    def try_point(self, case: PropertyCase, inputs: Array, largest_row: float) -> None:
        if largest_row <= 0:
            self.witness.check(case, inputs)

    def _search(self, case: PropertyCase, start: Array, rng: np.random.Generator) -> None:
        """From the relaxation's solution, and from points ever further from it."""
        noise = rng.uniform(-1, 1, (len(start), NEURONS.starts))
        share = np.linspace(0, 1, NEURONS.starts)
        t = (1 - share) * start[:, None] + share * noise
        points, merits = descend(self.problem([case]), t, self.target.check)
        self.try_point(case, self.network.inputs_at(points[:, merits.argmin()]), merits.min())


def _branch(
    waiting: list[tuple[_Group, PropertyCase]], spread: Map, on_end: Callable[[], object]
) -> None:
    """Give the cases' trees turns, until each has ended or a tree of LPs would do better."""
    trees = {
        case: neuron_tree(
            group.target, group.problem([case]), partial(group.try_point, case), spread
        )
        for group, case in waiting
    }
    work = PROPERTY.first_turn
    while waiting:
        for group, case in list(waiting):
            tree, allowance = trees[case], _allowance(group.network)
            if tree.run(min(work, allowance)) >= group.target.cutoff:
                group.close(case)
            elif work < allowance and tree.bounder.work >= work:
                continue
            waiting.remove((group, case))
            del trees[case]
            on_end()
        work *= 2


def _allowance(network: ReducedNetwork) -> float:
    smooth = any(not layer.function.homogeneous for layer in network.layers)
    return math.inf if smooth else max(split_allowance(network), PROPERTY.least_nodes)


def _with_rows(network: Network, cases: list[PropertyCase]) -> Network:
    """The network with one more layer, whose outputs are the cases' rows."""
    forms = [row.form for case in cases for row in case.rows]
    terms = []
    for side, source in ("X", 0), ("Y", len(network.layers)):
        matrix = sparse.lil_array((len(forms), network.sizes[source]))
        for row, form in enumerate(forms):
            for (own, column), weight in form.weights.items():
                if own == side:
                    matrix[row, column] = weight
        terms += [(source, matrix.tocsr())] if matrix.nnz else []
    rows = Layer(tuple(terms), np.array([form.constant for form in forms]))
    return replace(network, layers=(*network.layers, rows))
