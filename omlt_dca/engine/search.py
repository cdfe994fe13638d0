"""The default method: rounds of scouting and descent, until more of them stop paying."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.dca import offer
from omlt_dca.engine.integers import Rounder
from omlt_dca.engine.ledger import Ledger
from omlt_dca.engine.problem import Problem
from omlt_dca.engine.rounds import Knowledge, Round, Searcher
from omlt_dca.engine.settings import Settings
from omlt_dca.engine.workers import open_workers
from omlt_dca.network.graph import Array

ELITES, REMEMBERED_POINTS, REMEMBERED_GAINS, REMEMBERED_REGIONS = 8, 256, 16, 20_000
# With default options, a gain below this share of the cost's spread doesn't keep the search going.
WORTHWHILE = 1e-6
MOST_ROUNDS = 24


def search(problem: Problem, settings: Settings, start: Array, ledger: Ledger) -> None:
    searcher = Searcher(problem, replace(settings, executor=None))
    given = start if np.isfinite(start).any() else None
    knowledge = Knowledge()
    if (z := _whole_start(problem, start, ledger)) is not None:
        offer(problem, ledger, z)  # the answer is never worse than the start
        if settings.resolving:
            knowledge, settled = _resolve(searcher, z, ledger)
            if settled and settings.starts is None:
                return
    batch = _batch_size(problem)
    total = settings.starts or MOST_ROUNDS * batch
    pending: deque[tuple[Round, Callable[[], Knowledge]]] = deque()
    sent = last_gain = 0
    with open_workers(searcher, settings, ledger) as submit:
        while sent * batch < total or pending:
            # What a round knows depends on its number alone, and not on how many workers run.
            while sent * batch < total and len(pending) < _window(sent):
                count = min(batch, total - sent * batch)
                task = Round(sent, count, knowledge, None if sent else given)
                pending.append((task, submit(task)))
                sent += 1
            task, result = pending.popleft()
            before = ledger.cost
            knowledge = _merge(knowledge, result())
            ledger.starts += task.starts
            if ledger.cost < before - WORTHWHILE:
                last_gain = task.number
            if ledger.best and ledger.best.candidate.certified and not problem.has_cost:
                return
            idle = task.number - last_gain
            if settings.starts is None and idle >= _patience(problem, ledger):
                return


def _window(number: int) -> int:
    """How many rounds may be under way. A wider window feeds more workers, with older news."""
    return min(2 + number // 4, 64)


def _weights(problem: Problem) -> int:
    return sum(matrix.size for layer in problem.network.layers for _, matrix in layer.terms)


def _batch_size(problem: Problem) -> int:
    """Small networks cost little more for many starts than for one."""
    work = _weights(problem) + 20 * problem.model.n_columns
    return 128 if work < 20_000 else 64 if work < 400_000 else 32 if work < 1_500_000 else 8


def _patience(problem: Problem, ledger: Ledger) -> int:
    """Rounds without a gain before the search ends. Cheap rounds are worth more tries."""
    patience = 3 if _weights(problem) < 20_000 else 1
    return patience if ledger.best else 2 * patience + 2


def _whole_start(problem: Problem, start: Array, ledger: Ledger) -> Array | None:
    """The user's start, if it has a value for every network input."""
    if any(np.isnan(start[placement.inputs]).any() for placement in problem.model.placements):
        return None
    z = np.where(np.isnan(start), np.mean(problem.working, axis=0), start)
    return Rounder(problem, ledger)(problem.clip(z))


def _resolve(searcher: Searcher, z: Array, ledger: Ledger) -> tuple[Knowledge, bool]:
    """Descend from the last answer, then glance around. It is settled if nothing else is better."""
    knowledge = searcher.run(Round(0, 1, Knowledge(), z, brief=True), ledger)
    return knowledge, bool(ledger.best and ledger.best.candidate.certified)


def _merge(old: Knowledge, new: Knowledge) -> Knowledge:
    minima = []
    for found in sorted(old.minima + new.minima, key=lambda m: m.cost):
        if not minima or found.cost > minima[-1].cost + tolerances.RESIDUAL:
            minima.append(found)
    return Knowledge(
        minima[:ELITES],
        (old.visited + new.visited)[-REMEMBERED_POINTS:],
        new.solved | (old.solved if len(old.solved) < REMEMBERED_REGIONS else set()),
        (old.gains + new.gains)[-REMEMBERED_GAINS:],
    )
