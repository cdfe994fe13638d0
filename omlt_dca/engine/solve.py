"""The engine's front door."""

import time
from collections.abc import Callable

from omlt_dca.engine.local.convex_model import solve_without_networks
from omlt_dca.engine.local.host_rows import reject_contradictions
from omlt_dca.engine.local.paper import ITERATION_LIMIT, solve_as_published
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import Problem, prepare
from omlt_dca.engine.proof.stages import prove, settle_feasibility
from omlt_dca.engine.runtime.events import Reason, Step, Stop
from omlt_dca.engine.runtime.incumbents import Ledger
from omlt_dca.engine.runtime.threads import single_threaded
from omlt_dca.engine.search.multistart import search
from omlt_dca.engine.settings import Settings
from omlt_dca.network.graph import Array


def solve(
    model: Model,
    start: Array,
    settings: Settings,
    deadline: float = float("inf"),
    on_step: Callable[[Problem, Step], bool] = lambda problem, step: False,
) -> tuple[Ledger, Stop]:
    """What was found, and why the solve ended. `start` is NaN where the user gave no value."""
    paper = settings.method == "paper"
    with single_threaded():
        began = time.perf_counter()
        problem = prepare(model, start, every_neuron=paper)
        ledger = Ledger(model, problem, deadline, lambda step: on_step(problem, step))
        ledger.seconds["prepare"] = time.perf_counter() - began
        ledger.iteration_limit = settings.iteration_limit or (ITERATION_LIMIT if paper else 2**62)
        try:
            ledger.check()
            with ledger.phase("prepare"):
                reject_contradictions(problem, ledger)
            if not model.placements:
                solve_without_networks(problem, ledger)
            else:
                _solve_with_networks(problem, settings, problem.units.scaled(start), ledger)
        except Stop as stop:
            return ledger, stop.with_traceback(None)
        except KeyboardInterrupt:
            return ledger, Stop(Reason.INTERRUPTED)
    return ledger, Stop(Reason.FINISHED)


def _solve_with_networks(
    problem: Problem, settings: Settings, start: Array, ledger: Ledger
) -> None:
    method = solve_as_published if settings.method == "paper" else search
    if settings.rel_gap is not None:
        prove(ledger, settings, start, method)
        return
    method(problem, settings, start, ledger)
    if ledger.best is None and method is search:
        settle_feasibility(ledger)
