"""What a heuristic is given, and what it returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from omlt_dca.engine.heuristics.landscape import Landscape
from omlt_dca.engine.local.descent import descend
from omlt_dca.engine.local.successive import SuccessiveLps
from omlt_dca.engine.local.tangent_program import TangentProgram
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.network.graph import Array


@dataclass(frozen=True)
class Task:
    """One turn of a heuristic. With the problem and the seed, it decides the result."""

    number: int  # among all the tasks of a search
    member: int  # the heuristic's place in the portfolio
    turn: int  # among that heuristic's tasks
    budget: float  # the work after which it should return
    starts: float  # the most that it may try
    elites: tuple[Candidate, ...]  # the best distinct points so far, best first
    near: Array | None  # a host's point x whose responses are nearly the true ones
    given: Array  # the user's start, NaN where there is no value
    memory: Any  # from the heuristic's last report, or None
    leading: bool = False  # no point is known, or its own best has been near the best of all
    pool: IncumbentPool | None = None  # for a heuristic that proves

    @property
    def best(self) -> float:
        return self.elites[0].cost if self.elites else np.inf

    def start(self, problem: Problem, first: bool, rng: np.random.Generator) -> Array:
        """A random point. The first of all is the user's start, filled up with the box's centre."""
        if not first or self.turn:
            return problem.clip(rng.uniform(*problem.working))
        centre = np.mean(problem.working, axis=0)
        return problem.clip(np.where(np.isnan(self.given), centre, self.given))


@dataclass
class Report:
    ends: list[Candidate] = field(default_factory=list)  # feasible points that searches ended at
    # The costs that independent searches reached. Those that meet the best one shorten the solve.
    trials: list[float] = field(default_factory=list)
    starts: int = 0
    near: Array | None = None
    memory: Any = None
    exhausted: bool = False  # another turn would do the same


class Shared:
    """What the heuristics of one search derive from the problem, each part when first needed."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    @cached_property
    def planes(self) -> TangentProgram:
        return TangentProgram(self.problem)

    @cached_property
    def landscape(self) -> Landscape:
        return Landscape(self.problem)

    @property
    def newton(self) -> bool:
        """Whether Newton's method beats successive LPs: in a curved model but for a large LP's."""
        problem = self.problem
        return problem.curved and (
            problem.dense or any(p.formulas for p in problem.model.placements)
        )

    @cached_property
    def lp_work(self) -> float:
        """Of one warm LP on the host and its planes."""
        host = self.problem.host
        entries = host.signals.matrix.nnz + host.reads.nnz
        return 1e-3 + 4e-7 * entries + 2e-6 * len(host.signals.offset) + 3 * self.problem.work

    @property
    def cold_lp_work(self) -> float:
        """Of an LP on the host with no basis and no presolve, which takes a pivot for each row."""
        rows = self.problem.host.rows.matrix
        return 2e-9 * rows.shape[0] * (rows.nnz + 7 * rows.shape[0])

    def polish(self, z: Array, lps: SuccessiveLps, reach: float, target: float) -> Candidate | None:
        """A local solve with z's integers held: by Newton's method, or by successive LPs."""
        if self.newton:
            return descend(self.problem, z, self.options, lps.context)
        descent = lps.descend(z, reach, target)
        return descent.found if descent else None


class Heuristic:
    """It is sent to the workers, so it keeps nothing between turns but what the problem decides.

    All that it learns goes into its report's `memory`. It must draw from the given generator, call
    `context.charge` for its work, and pass each feasible point to `local.dca.offer`, which is the
    only way to an answer. A limit may end it at any moment, by raising `Stop`.
    """

    name: str
    multistart = False  # whether the option `starts` counts its searches
    proves = False  # whether it needs the pool, and so stays in the main process
    long_turns = False  # whether a turn with less work than its `cost` is wasted
    needs_point = False  # whether it waits for an elite or a near point

    def __init__(self, shared: Shared) -> None:
        self.shared, self.problem, self.options = shared, shared.problem, shared.options

    def cost(self) -> float | None:
        """The work that it needs for a first result. None if it cannot apply to the problem."""
        raise NotImplementedError

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        raise NotImplementedError
