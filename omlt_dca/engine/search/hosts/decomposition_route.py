"""The route for many small blocks with few rows between them: Lagrangian decomposition.

All the blocks are tabulated at once on the true networks, and prices on the coupling rows choose a
point for each. That choice is global, but for the few blocks that the prices leave undecided. Those
are rounded, and ever finer tables around the choice make up for it.
"""

import numpy as np

from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.blocks import Blocks, BlockTable
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.hosts.pricing import Mixture, mix
from omlt_dca.engine.search.hosts.route import HostRoute
from omlt_dca.engine.search.hosts.settings import DECOMPOSITION
from omlt_dca.engine.search.route import Round, RoundPlan, Route, SearchHistory
from omlt_dca.network.graph import Array


def suits_decomposition(blocks: Blocks) -> bool:
    lower, upper = (side[blocks.definitions.free] for side in blocks.host.problem.box)
    return bool(
        blocks.count > DECOMPOSITION.least_blocks
        and len(blocks.coupling) <= DECOMPOSITION.most_coupling
        and blocks.widest <= DECOMPOSITION.widest_block
        and not blocks.definitions.unused  # no sample would meet a block's own equality
        and np.isfinite(upper - lower).all()
    )


class DecompositionRoute(HostRoute):
    description = "Lagrangian decomposition, since few rows couple many small blocks"

    def __init__(self, blocks: Blocks, options: Options) -> None:
        super().__init__(blocks.host, options)
        self.blocks, free = blocks, blocks.definitions.free
        self.lower, self.upper = (side[free, None] for side in self.problem.box)
        self.integer = self.problem.model.integer[free]
        coupling = self.host.program.with_rows(blocks.coupling)
        self.sides = coupling.row_lower, coupling.row_upper
        self.plan = RoundPlan(1, 2, 1 if blocks.count > DECOMPOSITION.many_blocks else 3)

    def run(self, task: Round, context: Context) -> SearchHistory:
        rng, widest = self.generator(task), self.blocks.widest
        with context.log.phase("blocks"), np.errstate(all="ignore"):
            u = self._spread(self.lower, self.upper, DECOMPOSITION.first_points * widest, rng)
            table = self._tabulate(u, context)
            mixture = mix(table, *self.sides, np.zeros(len(self.blocks.coupling)), context)
            for choice in mixture.choices:
                self._offer(self._chosen(u, choice), context)
            # Rounds differ in how they settle the undecided blocks.
            choices = [mixture.rounded(table, rng), *mixture.choices[::-1]]
            centre = self._chosen(u, choices[task.number % len(choices)])
            centre = self._refine(centre, mixture, rng, context)
        found = self._offer(centre, context) or self.finish(self._point(centre), context, set())
        return SearchHistory([found] if found else [])

    def finish(self, z: Array, context: Context, solved: set[bytes]) -> Candidate | None:
        """The tables leave the rounded blocks' integers to the region's MILP."""
        return Route.finish(self, z, context, solved)

    def close(self, best: Candidate | None, context: Context) -> None:
        if self.blocks.count <= DECOMPOSITION.many_blocks:
            super().close(best, context)

    def _refine(
        self, centre: Array, mixture: Mixture, rng: np.random.Generator, context: Context
    ) -> Array:
        widest, radius = self.blocks.widest, DECOMPOSITION.first_radius
        while radius >= DECOMPOSITION.last_radius and not self.integer.all():
            reach = radius * ~self.integer[:, None]
            low, high = (
                np.clip(centre[:, None] + r, self.lower, self.upper) for r in (-reach, reach)
            )
            u = np.c_[centre, self._spread(low, high, DECOMPOSITION.later_points * widest, rng)]
            mixture = mix(self._tabulate(u, context), *self.sides, mixture.prices, context)
            centre = mixture.weights @ [self._chosen(u, choice) for choice in mixture.choices]
            radius *= DECOMPOSITION.shrinking ** (1 / widest)
        return centre

    def _spread(self, low: Array, high: Array, count: int, rng: np.random.Generator) -> Array:
        """A Latin hypercube in each block, widened a little so as to hit the faces."""
        levels = np.linspace(-0.05, 1.05, count).clip(0, 1)
        u = low + (high - low) * rng.permuted(np.tile(levels, (len(low), 1)), axis=1)
        return np.where(self.integer[:, None], np.rint(u), u)

    def _tabulate(self, u: Array, context: Context) -> BlockTable:
        step, tables = max(DECOMPOSITION.batch_values // self.problem.model.n_columns, 4), []
        for first in range(0, u.shape[1], step):
            context.limits.check()
            tables.append(self.blocks.tabulate(u[:, first : first + step]))
        return BlockTable(
            np.hstack([t.costs for t in tables]), np.dstack([t.activities for t in tables])
        )

    def _chosen(self, u: Array, choice: Array) -> Array:
        return u[np.arange(len(u)), choice[self.blocks.owners]]

    def _point(self, u: Array) -> Array:
        z = self.blocks.definitions.complete(u)[: self.host.n]
        return self.problem.clip(np.where(self.problem.model.integer, np.rint(z), z))

    def _offer(self, u: Array, context: Context) -> Candidate | None:
        return offer(self.problem, context, self._point(u))
