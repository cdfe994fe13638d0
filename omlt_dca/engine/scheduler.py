"""Share the work among the heuristics, and end the search when more of it stops paying.

Work is counted and not timed (`Context.charge`), and reports are merged in the order of their
tasks. So one seed gives one answer, on any machine and on any number of workers.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Shared, Task
from omlt_dca.engine.local.descent import finish
from omlt_dca.engine.options import Options
from omlt_dca.engine.patience import Patience
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Credit, Grade, StartsTried
from omlt_dca.engine.runtime.incumbents import IncumbentPool
from omlt_dca.engine.runtime.workers import open_workers
from omlt_dca.network.graph import Array

# While no point is known, the search takes this share of a time limit, but no less than these
# seconds, and leaves the rest to the search for the nearest miss.
FRUITLESS = 0.8, 3.0
# A turn is given this share of the work so far, within these limits.
TURN, TURN_LIMITS = 0.2, (0.02, 0.6)
# Once this much work has brought no gain, one more task may be under way at a time.
WIDENING = 0.25
# Local solves that end this close in scaled cost, some of them roughly, are taken to agree.
SAME_VALLEY = 1e-3
# A first turn with less work than this is always worth a second opinion.
CHEAP = 0.1
ELITES = 8


@dataclass
class Member:
    """A heuristic, and its record in this search."""

    heuristic: Heuristic
    cost: float
    work: float = 0.0  # with the budgets of its tasks that are under way
    turns: int = 0
    running: int = 0  # its tasks under way
    gains: int = 0
    tried: bool = False  # whether a report of it has come
    least: float = np.inf  # the cost of its best point
    fruitless: float = 0.0  # its work, of which each gain forgives a part
    idle: float = 0.0  # its work since its last gain
    share: float = 1.0  # its claim on the work
    memories: list[Any] = field(default_factory=list)
    trials: list[float] = field(default_factory=list)  # the least costs of its searches

    @property
    def debt(self) -> float:
        """What it has had without a gain, for its share. A first turn counts in advance."""
        return (self.fruitless + self.work / 5 + self.cost * (not self.gains)) / self.share


class Portfolio:
    """Runs a task. It is sent to each worker once."""

    def __init__(self, heuristics: list[Heuristic], seed: int) -> None:
        self.heuristics, self.seed = heuristics, seed

    def run(self, task: Task, context: Context) -> tuple[Report, float]:
        heuristic, own = self.heuristics[task.member], Context(context.limits, context.log)
        with context.log.phase(heuristic.name):
            context.limits.check()
            report = heuristic.run(task, np.random.default_rng([self.seed, task.number]), own)
        return report, max(own.work, 1e-3)  # or one that counts none would never end its turns


class Scheduler:
    """The member with the least debt goes next: the cheapest at first, and then one that gains."""

    def __init__(
        self,
        kinds: Sequence[type[Heuristic]],
        problem: Problem,
        options: Options,
        start: Array,
        pool: IncumbentPool,
    ) -> None:
        self.problem, self.options, self.start, self.pool = problem, options, start, pool
        self.kinds, self.shared = kinds, Shared(problem, replace(options, executor=None))
        self.members: list[Member] = []
        self.elites: list[Candidate] = [pool.best.candidate] if pool.best else []
        self.near: Array | None = None
        self.leader: Member | None = None  # the one that gained last
        self.work, self.patience = 0.0, Patience(problem, options.effort)
        self.cost_at_gain, self.starts_left = pool.cost, options.starts or np.inf

    def run(self, context: Context) -> bool:
        """Search. Return whether its independent starts were several, and all ended at one cost."""
        with context.log.phase("prepare"):
            for kind in self.kinds:
                context.limits.check()
                if (cost := (heuristic := kind(self.shared)).cost()) is not None:
                    self.members.append(Member(heuristic, cost))
        self.patience.begin(min((member.cost for member in self.members), default=0))
        self._weigh()
        runner = Portfolio([member.heuristic for member in self.members], self.options.seed)
        pending: deque[tuple[Task, Callable[[], tuple[Report, float]]]] = deque()
        with open_workers(runner, self.options.executor, self.options.threads, context) as submit:
            least = FRUITLESS[1] / max(context.limits.remaining(), FRUITLESS[1])
            fruitless = context.limits.share(max(FRUITLESS[0], least))
            while not self._is_done():
                if self.pool.best is None:
                    fruitless.check()
                window = self._window()
                while len(pending) < window and (task := self._next_task()):
                    if self.members[task.member].heuristic.proves:
                        pending.append((task, partial(self._prove, runner, task, context)))
                    else:
                        pending.append((task, submit(task, here=window == 1)))
                if not pending:
                    break
                task, result = pending.popleft()
                (member := self.members[task.member]).running -= 1
                if self._is_due(member) or self.options.starts:
                    self._merge(task, *result(), context)
                else:  # the patience ran out while it waited
                    member.work -= task.budget
                    member.fruitless -= task.budget
                    member.memories += [task.memory] * (task.memory is not None)

        trials = [cost for member in self.members for cost in member.trials]
        level = self.pool.cost + SAME_VALLEY
        return len(trials) > 2 and max(trials) <= level

    def _window(self) -> int:
        """How many tasks may be under way. Few while it gains, as each should see the last gain."""
        if self.options.starts:
            return min(1 + int(self.work / WIDENING), 64)
        return min(1 + int(self.patience.idle / WIDENING), 3)

    def _prove(self, runner: Portfolio, task: Task, context: Context) -> tuple[Report, float]:
        return runner.run(replace(task, pool=self.pool), context)

    def _next_task(self) -> Task | None:
        # A member's second task waits for its first report, which tells what it costs.
        ready = [m for m in self.members if (m.tried or not m.running) and self._is_due(m)]
        if not ready:
            return None
        # The user's starts are shared out: they may be too few for the debts to even out.
        starts = math.ceil(self.options.starts / 3) if self.options.starts else 128
        new = [m for m in ready if self.options.starts and not m.turns and m.cost < CHEAP]
        member = min(new or ready, key=lambda member: member.debt)
        # A second task would begin without the first one's memory, and split a search that gains.
        if member.running and not self.options.starts and self.patience.idle < self.work / 3:
            return None
        budget = float(np.clip(TURN * self.work, *TURN_LIMITS))
        if member.heuristic.long_turns:
            budget = max(budget, min(member.cost, 0.3))
        task = Task(
            number=sum(each.turns for each in self.members),
            member=self.members.index(member),
            turn=member.turns,
            budget=budget,
            starts=min(self.starts_left, starts, 128) if member.heuristic.multistart else np.inf,
            elites=tuple(self.elites),
            near=self.near,
            given=self.start,
            memory=member.memories.pop() if member.memories else None,
            leading=self._is_leading(member),
        )
        member.work, member.turns = member.work + budget, member.turns + 1
        member.fruitless, member.running = member.fruitless + budget, member.running + 1
        self.starts_left -= task.starts if member.heuristic.multistart else 0
        return task

    def _is_due(self, member: Member) -> bool:
        """Whether the user's `starts`, or else the patience that is left, allows it a turn."""
        if not self._is_ready(member) or self.work > self.options.search_work:
            return False
        if self.options.starts and self.starts_left:
            return member.heuristic.multistart or member.cost < self.work
        left = self.patience.left
        if member is self.leader:  # another member's long turn must not take its chance away
            return left > 0 or 2 * member.idle < left + self.patience.idle
        if not self.elites:
            return left > 0
        if member.tried:
            return member.cost < 2 * left
        # Until two members have found the best point, each that is cheap by now gets one turn.
        alone = np.count_nonzero(self.patience.confirmations > 0.5) < 2
        return member.cost < max(left, max(self.work / 3, CHEAP) if alone else 0)

    def _is_ready(self, member: Member) -> bool:
        heuristic = member.heuristic
        waiting = heuristic.needs_point and not self.elites and self.near is None
        return bool(member.share and not waiting and (self.starts_left or not heuristic.multistart))

    def _merge(self, task: Task, report: Report, work: float, context: Context) -> None:
        member, pool = self.members[task.member], self.pool
        end = min(report.ends, key=lambda each: each.cost, default=None)
        if end and end.grade is Grade.FEASIBLE and end.cost < pool.cost - self._worthwhile():
            with context.log.phase("regions"):  # the user's units hold its rows more tightly
                finish(self.problem, end.z, self.options, context)
        member.work, self.work = member.work + work - task.budget, self.work + work
        member.fruitless += work - task.budget
        if work > 2 * task.budget:  # then it cannot do with less
            member.cost = work
        context.charge(work)
        if report.memory is not None:
            member.memories.append(report.memory)
        if member.heuristic.multistart:
            self.starts_left += task.starts - min(report.starts, task.starts)
            context.log.record(StartsTried(int(min(report.starts, task.starts))))
        ends = sorted(
            [*self.elites, *report.ends, *([pool.best.candidate] if pool.best else [])],
            key=lambda each: each.cost,
        )
        apart = np.diff([each.cost for each in ends], prepend=-np.inf) > tolerances.RESIDUAL
        self.elites = [each for each, new in zip(ends, apart, strict=True) if new][:ELITES]
        member.least = min([member.least, *(each.cost for each in report.ends)])
        member.trials = sorted(member.trials + report.trials)[:100]
        if report.near is not None:
            known = [report.near] if self.near is None else [self.near, report.near]
            self.near = min(known, key=self.shared.planes.merit)
        self._judge(member, report, work, context)

    def _judge(self, member: Member, report: Report, work: float, context: Context) -> None:
        """Set the member's share and the patience by what a turn has brought."""
        pool, member.tried = self.pool, True
        gain = (self.cost_at_gain - pool.cost) / self._worthwhile() if pool.best else 0
        context.log.record(Credit(member.heuristic.name, work, gain > 1))
        self.patience.idle, member.idle = self.patience.idle + work, member.idle + work
        if gain > 1:
            self.cost_at_gain, self.leader, member.share = pool.cost, member, 2
            member.idle = 0.0
            member.gains, member.fruitless = member.gains + 1, member.fruitless / gain**0.5
            self.patience.reward(gain, sum(each.work for each in self.members if each.gains))
        elif member.gains or member.heuristic.proves or self._is_runner_up(member):
            member.share = max(0.7 * member.share, 0.7 if member is self.leader else 0.2)
        elif pool.best or report.near is None:
            member.share *= 0.3 if pool.best else 0.6
        self._weigh()
        if self.patience.confirmations[self.members.index(member)] > 3:  # let others look
            member.share, member.fruitless = 0.3 * member.share, member.work
        member.share *= not report.exhausted

    def _weigh(self) -> None:
        self.patience.weigh([each.trials for each in self.members], self.pool.cost)

    def _is_runner_up(self, member: Member) -> bool:
        """Whether it is cheap, within 5% of the best point, and second only to the leader."""
        others = [each.least for each in self.members if each is not self.leader]
        least = min([*others, self.pool.cost + 500 * self._worthwhile()])
        return member.cost < 2 * CHEAP and member.least <= least + self._worthwhile() < np.inf

    def _is_leading(self, member: Member) -> bool:
        """Whether it gained, or its best point is near the best of all, if there is any."""
        return bool(member.gains) or member.least <= self.pool.cost + 100 * self._worthwhile()

    def _worthwhile(self) -> float:
        """The least gain that counts, in scaled units."""
        return self.problem.resolution(self.pool.cost)

    def _is_done(self) -> bool:
        pool = self.pool
        return bool(pool.best) and (
            not self.problem.has_cost or pool.cost - pool.bound <= self._worthwhile()
        )
