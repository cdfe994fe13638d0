"""The default method: rounds of scouting and descent, until more of them stop paying."""

from collections import deque
from collections.abc import Callable

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Candidate, Grade
from omlt_dca.engine.runtime.incumbents import Ledger
from omlt_dca.engine.runtime.workers import Submit, open_workers
from omlt_dca.engine.search.rounds import GLANCE, Knowledge, Round, Searcher
from omlt_dca.engine.settings import Settings
from omlt_dca.network.graph import Array

ELITES, REMEMBERED_POINTS, REMEMBERED_GAINS, REMEMBERED_REGIONS = 8, 256, 16, 20_000
# With default options, a gain below this share of the cost's spread doesn't keep the search going.
WORTHWHILE = 1e-6


def search(problem: Problem, settings: Settings, start: Array, ledger: Ledger) -> None:
    searcher, settled = Searcher(problem, settings), False
    if (z := _whole_start(problem, start, ledger)) is not None:
        offer(problem, ledger, z)  # the answer is never worse than the start
        settled = settings.resolving and searcher.revisit(z, ledger) and settings.starts is None
    if not settled:
        if ledger.best is None and (settings.starts or GLANCE) >= GLANCE:
            searcher.open(ledger)
        with open_workers(searcher, settings, ledger) as submit:
            _run_rounds(submit, searcher, start if np.isfinite(start).any() else None, ledger)
    if ledger.best and ledger.best.candidate.grade is Grade.FEASIBLE:
        searcher.finish(ledger.best.candidate.z, ledger, set())


def _run_rounds(submit: Submit, searcher: Searcher, given: Array | None, ledger: Ledger) -> None:
    effort, asked = searcher.effort, searcher.settings.starts
    total = asked or effort.most_rounds * effort.starts
    pending: deque[tuple[Round, Callable[[], Knowledge]]] = deque()
    knowledge, sent, last_gain = Knowledge(), 0, 0
    while sent * effort.starts < total or pending:
        # What a round knows depends on its number alone, and not on how many workers run.
        while sent * effort.starts < total and len(pending) < _window(sent):
            count = min(effort.starts, total - sent * effort.starts)
            task = Round(sent, count, knowledge, None if sent else given)
            pending.append((task, submit(task)))
            sent += 1
        (task, result), before = pending.popleft(), ledger.cost
        knowledge = _merge(knowledge, result())
        ledger.starts += task.starts
        if ledger.cost < before - WORTHWHILE:
            last_gain = task.number
        if ledger.best and not searcher.problem.has_cost:
            return
        patience = effort.patience if ledger.best else 2 * effort.patience + 1
        if asked is None and task.number - last_gain >= patience:
            return


def _window(number: int) -> int:
    """How many rounds may be under way. A wider window feeds more workers, with older news."""
    return min(2 + number // 4, 64)


def _whole_start(problem: Problem, start: Array, ledger: Ledger) -> Array | None:
    """The user's start, if it has a value for every network input."""
    if any(np.isnan(start[placement.inputs]).any() for placement in problem.model.placements):
        return None
    z = np.where(np.isnan(start), np.mean(problem.working, axis=0), start)
    return Rounder(problem, ledger)(problem.clip(z))


def _merge(old: Knowledge, new: Knowledge) -> Knowledge:
    minima: list[Candidate] = []
    for found in sorted(old.minima + new.minima, key=lambda m: m.cost):
        if not minima or found.cost > minima[-1].cost + tolerances.RESIDUAL:
            minima.append(found)
    return Knowledge(
        minima[:ELITES],
        (old.visited + new.visited)[-REMEMBERED_POINTS:],
        new.solved | (old.solved if len(old.solved) < REMEMBERED_REGIONS else set()),
        (old.gains + new.gains)[-REMEMBERED_GAINS:],
    )
