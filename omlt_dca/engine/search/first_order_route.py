"""The route for convolutional networks whose region programs would not fit in memory.

It is the gradient route without the region finish, so its answer is feasible and not certified.
"""

from dataclasses import replace
from functools import cached_property

from omlt_dca.engine.local.restoration import restore_feasibility
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Remark
from omlt_dca.engine.search.budget import Budget, plan_budget
from omlt_dca.engine.search.gradient import StepSchedule
from omlt_dca.engine.search.gradient_route import GradientRoute
from omlt_dca.engine.search.settings import SIZES
from omlt_dca.network.graph import Array


class FirstOrderRoute(GradientRoute):
    description = "multistart gradient descent alone, since a region's LP would be too large"

    @cached_property
    def budget(self) -> Budget:
        work = sum(m.size for layer in self.problem.network.layers for _, m in layer.terms)
        starts = min(max(SIZES.batch_work // work, 2), 8)
        return replace(
            plan_budget(self.descent),
            starts=starts,
            oversampling=0,
            refine=StepSchedule(20 * starts, 0.9, 2),
            refined=starts // 4 + 1,
            cheap_descents=False,
        )

    def open(self, context: Context) -> None:
        context.log.record(Remark("The network is too large for the LP that certifies an optimum."))
        super().open(context)

    def descend(
        self, z: Array, context: Context, solved: set[bytes], dca: bool = True
    ) -> Candidate | None:
        return self.finish(z, context, solved)

    def close(self, best: Candidate | None, context: Context) -> None:
        """Its MILPs would be too large as well."""

    def finish(self, z: Array, context: Context, solved: set[bytes]) -> Candidate | None:
        with context.log.phase("regions"):
            return restore_feasibility(self.problem, z, context)
