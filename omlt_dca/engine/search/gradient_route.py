"""The route for a small host: gradient descent from many starts, then local solves of the best."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.host_rows import nearest_point
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.budget import OPENING, Budget, is_deep, plan_budget
from omlt_dca.engine.search.exploration import (
    explore,
    run_with_integers_rounded,
    within_one_basin,
)
from omlt_dca.engine.search.gradient import Batch, GradientDescent, StepSchedule
from omlt_dca.engine.search.route import Round, RoundPlan, Route, SearchHistory
from omlt_dca.engine.search.settings import ROUNDS, STARTS
from omlt_dca.engine.search.starts import draw_starts
from omlt_dca.network.graph import Array


class GradientRoute(Route):
    description = "multistart gradient descent, then a region finish, since the host is small"

    @cached_property
    def descent(self) -> GradientDescent:
        return GradientDescent(self.problem)

    @cached_property
    def budget(self) -> Budget:
        return plan_budget(self.descent)

    @cached_property
    def plan(self) -> RoundPlan:  # type: ignore[override]
        budget = self.budget
        return RoundPlan(budget.starts, budget.patience, budget.most_rounds, budget.hops)

    def run(self, task: Round, context: Context) -> SearchHistory:
        old, new = task.history, SearchHistory()
        rng = np.random.default_rng([self.options.seed, task.number])
        budget = replace(self.budget.in_round(task.number), starts=task.starts)
        elites = np.transpose([found.z for found in old.minima])
        with context.log.phase("scout"), np.errstate(all="ignore"):
            batch = explore(self.descent, budget, elites, task.given, rng, context)
            points, ranking = self.descent.points(batch), batch.ranking()
        if not budget.cheap_descents:  # time may run out in the descent
            self._offer(points[:, ranking[0]], context)
        solved = set(old.solved)
        for place in ranking:
            context.limits.check()
            z, merit = points[:, place], float(batch.merit[place])
            failed = len(new.visited) - 2 * len(new.minima)
            if len(new.minima) == self.budget.descents or failed == ROUNDS.failed_descents:
                break
            if not self._promising(merit, old, new) or any(
                self._covers(*seen, z, merit) for seen in old.visited + new.visited
            ):
                continue
            new.visited.append((z, merit))
            if found := self.descend(z, context, solved, budget.dca):
                new.minima.append(found)
                new.visited.append((found.z, found.cost))
                new.gains.append(min(merit - found.cost, ROUNDS.most_expected_gain))
        new.solved = solved - old.solved
        return new

    def open(self, context: Context) -> None:
        batch = self._probe(None, OPENING, context)
        z = self.descent.points(batch)[:, batch.ranking()[0]]
        if not self._offer(z, context) and self.budget.cheap_descents:
            self.finish(z, context, set())

    def revisit(self, z: Array, context: Context) -> bool:
        """One local solve is enough, unless a probe from a few other starts does better."""
        best = self.finish(z, context, set())
        # In a long chain the probe is the dear part, and a nonlinear solve has gone far already.
        if best and best.certified and self.problem.curved and is_deep(self.problem):
            return True
        batch = self._probe(z, replace(OPENING, steps=self.budget.explore.steps // 3), context)
        if best is None or batch.merit[-1] < best.cost - ROUNDS.noise:
            best = self.finish(self.descent.points(batch)[:, -1], context, set()) or best
        return best is not None and batch.merit.min() > best.cost - ROUNDS.near_miss

    def _probe(self, z: Array | None, schedule: StepSchedule, context: Context) -> Batch:
        rng = np.random.default_rng(self.options.seed)
        starts = draw_starts(
            self.problem, min(ROUNDS.probe_starts, self.budget.starts), np.zeros(0), rng
        )
        if z is not None:
            starts.keep_near(z[:, None], 3 * STARTS.refining_step)
        with context.log.phase("scout"), np.errstate(all="ignore"):
            return run_with_integers_rounded(self.descent, starts, schedule, context)

    def _offer(self, z: Array, context: Context) -> Candidate | None:
        """Gradient descent keeps rows to float32's precision only, so mend the host's rows."""
        found = offer(self.problem, context, z)
        if found or not self.problem.model.host_rows.all() or context.limits.remaining() <= 0:
            return found
        return offer(self.problem, context, nearest_point(self.problem, z, context))

    def _covers(self, seen: Array, seen_merit: float, z: Array, merit: float) -> bool:
        near = within_one_basin((seen - z)[self.descent.free])
        return bool(
            near
            and merit >= seen_merit - ROUNDS.noise
            and (seen == z)[self.problem.model.integer].all()
        )

    def _promising(self, merit: float, old: SearchHistory, new: SearchHistory) -> bool:
        """Whether a descent may well end ahead of the best point, going by the earlier ones."""
        costs = [found.cost for found in old.minima[:1] + new.minima]
        if not costs or not self.problem.has_cost:
            return not costs
        if not self.budget.telling_merit:
            return True
        expected = max(old.gains + new.gains, default=0)
        return merit - (
            2 * expected + ROUNDS.near_miss if self.budget.cheap_descents else expected
        ) < min(costs)
