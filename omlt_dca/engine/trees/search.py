"""The rounds of the search over trees, and the MILP over all of them that may end it.

Annealing suits few variables and trees of any size. MILPs suit many variables, or a host with
variables of its own, but few splits. So a large ensemble in such a host gets both: annealing, and
MILPs in boxes around the best point.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.options import Options
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Progress, StartsTried
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.engine.solve import Result
from omlt_dca.engine.trees.annealing import Annealer
from omlt_dca.engine.trees.cells import CellPool
from omlt_dca.engine.trees.folding import without_affine_networks
from omlt_dca.engine.trees.mixed import CellChoice, TreeMilp, box_around
from omlt_dca.engine.trees.model import TreeModel
from omlt_dca.engine.trees.settings import TREES
from omlt_dca.engine.trees.ties import clear_of_ties
from omlt_dca.network.graph import Array


class TreeSearch:
    """`solve` is the engine for a plain model, given a start and perhaps a gap to prove."""

    def __init__(
        self,
        model: TreeModel,
        start: Array,
        options: Options,
        context: Context,
        solve: Callable[..., Result],
    ) -> None:
        self.options, self.context, self._solve = options, context, solve
        self.rng, self.bound = np.random.default_rng(options.seed), -np.inf
        with context.log.phase("prepare"):
            host = without_affine_networks(model.host)
            model = replace(model, host=host, ensemble=clear_of_ties(model.ensemble, host))
            model = model.within(host.lower, host.upper)
            self.implied = model.implied_box()
            self.model = replace(model, ensemble=model.ensemble.restricted(*self.implied))
            self.box = self.model.working_box(self.implied, start)
            self.pool = CellPool(model, self.implied, self.box, solve)
            self.annealer = Annealer(self.model, self.box)
        self.given = np.clip(np.where(np.isnan(start), np.mean(self.box, axis=0), start), *self.box)
        self.milp = TreeMilp(self.box, self.annealer.cost_unit, context)
        free, linear = self.annealer.completion.free, self.annealer.completion.linear
        self.wide = free.sum() > TREES.most_directions
        untested = np.delete(free, list(self.model.ensemble.cuts)).sum()
        own_variables = untested > (linear & (host.row_lower == host.row_upper)).sum()
        self.wants_milps = (self.wide or own_variables) and not host.n_residuals

    @property
    def gap_closed(self) -> bool:
        return self.pool.objective - self.bound <= self._allowed_gap()

    def run(self) -> None:
        self.context.limits.check()
        ensemble, proving = self.model.ensemble, self.options.rel_gap is not None
        self._say(f"{len(ensemble.roots)} trees, with {len(ensemble.splits)} splits in the bounds")
        start = self._feasible_start()
        most = TREES.whole_size if self.wants_milps or start is None else TREES.cheap_size
        whole = (
            self.model.rows.n_flows * np.sqrt(self.model.rows.n_flowing_trees) <= most
            and self.model.linear
        )
        if start is not None:
            self.pool.offer(self.annealer.completed(start))
        if start is not None and not (whole and self.wide):
            self._anneal(start, 1.0, self.context.share(TREES.share_before_milp if whole else 1))
        if whole or (start is None and self.model.linear):
            self._solve_whole(None if proving else TREES.whole_nodes)
        if whole and self.wide and self.pool.best:
            start = None  # annealing would not catch up with the MILP
        self._rounds(start, self.context.share(TREES.share_before_milp if proving else 1))
        if not self.gap_closed and (proving or self.pool.best is None):
            self.context.limits.check()
            self._solve_whole(None)
        if not self.gap_closed:
            self.context.limits.check()

    def _feasible_start(self) -> Array | None:
        """A point that meets the linear rows, if annealing can start from one."""
        if self.annealer.directions.entries > TREES.basis_entries:
            return None
        return self.milp.nearest(self.model.host, self.annealer.completion.linear, self.given)

    def _rounds(self, start: Array | None, context: Context) -> None:
        asked, idle = self.options.starts, 0
        rounds = TREES.most_rounds if asked is None else -(-asked // self.annealer.n_chains)
        for number in range(1, rounds):
            before, best = self.pool.objective, self.pool.best
            if context.limits.remaining() <= 0 or self.gap_closed:
                return
            if best and (self.wants_milps or start is None) and self.model.linear:
                self._search_boxes(context)
            if start is not None and best and number % 2:
                self._anneal(self.pool.answers()[0].z, TREES.reheating, context)
            elif start is not None:
                self._anneal(start, 1.0, context)
            gained = self.pool.objective < before - tolerances.GAP * self.annealer.cost_unit
            idle = 0 if gained else idle + 1
            if idle == TREES.patience and (asked is None or start is None):
                return

    def _anneal(self, start: Array, heat: float, context: Context) -> None:
        """Run the chains, and solve the model within the best ones' cells."""
        with context.log.phase("annealing"):
            chains = self.annealer.run(
                start, heat, self.rng, context.share(TREES.time_share).limits
            )
        context.log.record(StartsTried(len(chains.cost)))
        order = np.lexsort([chains.cost, np.maximum(chains.violation, tolerances.FEASIBLE)])
        with context.log.phase("cells"):
            for place in order[: TREES.polished]:
                self.pool.polish(chains.z[:, place])
        self._say(f"annealing: {self.pool.objective:.10g}")

    def _search_boxes(self, context: Context) -> None:
        for _ in range(TREES.boxes if self.model.ensemble.cuts else 0):
            z, milp = self.pool.answers()[0].z, replace(self.milp, context=context)
            with context.log.phase("boxes"):
                near = box_around(self.model, z, TREES.box_splits, self.rng)
                found = milp.solve(near, z, self._allowed_gap(), TREES.box_nodes, margins=True)
            if found.z is not None:
                self.pool.polish(found.z)
        self._say(f"boxes: {self.pool.objective:.10g}")

    def _solve_whole(self, nodes: int | None) -> None:
        """Search all cells, with a proof where the box leaves no point out."""
        tested = list(self.model.ensemble.cuts)
        complete = (self.model.idle | np.equal(self.box, self.implied).all(axis=0))[tested].all()
        for margins in False, True:  # on a border, the first may choose a cell that has no point
            with self.context.log.phase("all trees"):
                found = self._whole(nodes, margins)
            if found.status is Status.UNBOUNDED:
                raise Stop(Reason.UNBOUNDED)
            if complete and not margins and found.status is not Status.INFEASIBLE:
                self.bound = max(self.bound, found.bound)
            elif complete and not margins and self.pool.best is None:
                raise Stop(Reason.INFEASIBLE, "no cell of the trees satisfies the rows")
            if found.z is None or self.pool.polish(found.z) or self.context.limits.remaining() <= 0:
                break
        self._say(f"all trees: {self.pool.objective:.10g}, bound {self.bound:.10g}")

    def _whole(self, nodes: int | None, margins: bool) -> CellChoice:
        model, start = self.model, self.pool.answers()[0].z if self.pool.best else None
        if model.linear:
            return self.milp.solve(model, start, self._allowed_gap() / 2, nodes, margins)
        expanded = model.expansion(self.box, margins)
        guess = np.full(expanded.n_variables, np.nan) if start is None else model.extended(start)
        result = self._solve(expanded, guess, self.options.rel_gap)
        status = Status.INFEASIBLE if result.stop.reason is Reason.INFEASIBLE else Status.FAILED
        z = model.into_chosen_cell(result.answers[0].z) if result.answers else None
        return CellChoice(status, z, result.bound)

    def _allowed_gap(self) -> float:
        objective = self.pool.objective if self.pool.best else 0.0
        return tolerances.allowed_gap(objective, self.options.rel_gap, self.annealer.cost_unit)

    def _say(self, text: str) -> None:
        self.context.log.record(Progress(text))
