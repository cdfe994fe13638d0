"""The search before a proof, kept short: the proof itself finds any better point."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Reason, Stop
from omlt_dca.engine.runtime.incumbents import Ledger
from omlt_dca.engine.search.rounds import Searcher
from omlt_dca.engine.settings import Settings
from omlt_dca.network.graph import Array

Search = Callable[[Problem, Settings, Array, Ledger], None]

# The search's share of a time limit.
SEARCH_SHARE = 0.25
# Up to this many neurons, the proof finds a missed optimum sooner than a full search would.
SMALL_NETWORK, FEW_STARTS = 400, 16
# With no more variables than this as well, the whole proof takes less time than scouting.
FEW_VARIABLES = 4


def search_briefly(ledger: Ledger, settings: Settings, start: Array, search: Search) -> None:
    problem, deadline, out_of_time = ledger.problem, ledger.deadline, False
    if settings.starts is None and settings.method != "paper":
        small = problem.unstable.sum() <= SMALL_NETWORK
        if small and problem.model.n_variables <= FEW_VARIABLES and not problem.model.integer.any():
            search = _descend_once
        elif small or not problem.has_cost:
            settings = replace(settings, starts=FEW_STARTS)
    if np.isfinite(deadline):
        ledger.deadline -= (1 - SEARCH_SHARE) * max(ledger.remaining(), 0)
    try:
        search(problem, settings, start, ledger)
    except Stop as stop:
        if stop.reason is not Reason.TIME_LIMIT:
            raise
        out_of_time = True
    finally:
        ledger.deadline = deadline
    if out_of_time and ledger.best is None and problem.model.plain_rows.all():
        search(problem, settings, start, ledger)  # a point is worth more than any bound


def _descend_once(problem: Problem, settings: Settings, start: Array, ledger: Ledger) -> None:
    z = problem.clip(np.where(np.isnan(start), np.mean(problem.working, axis=0), start))
    ledger.starts += 1
    offer(problem, ledger, z)
    Searcher(problem, settings).descend(z, ledger, set())
