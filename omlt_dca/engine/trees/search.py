"""The rounds of the search over trees, and the MILP over all of them that may end it."""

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
from omlt_dca.engine.trees.mixed import TreeMilp, box_around
from omlt_dca.engine.trees.model import TreeModel, without_affine_networks
from omlt_dca.engine.trees.settings import TREES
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
            model = replace(model, host=without_affine_networks(model.host))
            self.implied = model.implied_box()
            self.model = replace(model, ensemble=model.within(*self.implied).ensemble)
            self.box = self.model.working_box(self.implied, start)
            self.pool = CellPool(model, self.implied, self.box, solve)
            self.annealer = Annealer(self.model, self.box)
        self.given = np.where(np.isnan(start), np.mean(self.box, axis=0), start)
        self.milp = TreeMilp(self.box, self.annealer.cost_unit, context.share(TREES.time_share))
        self.linear = not model.host.placements

    @property
    def gap_closed(self) -> bool:
        return self.pool.objective - self.bound <= self._allowed_gap() < np.inf

    def run(self) -> None:
        self.context.limits.check()
        splits, proving = len(self.model.ensemble.splits), self.options.rel_gap is not None
        self._say(f"{len(self.model.ensemble.roots)} trees, with {splits} splits within the bounds")
        start = self._feasible_start()
        whole = self.linear and splits <= TREES.whole_splits
        if start is not None:
            self._round(start, 1.0, self.context.share(TREES.share_before_milp if whole else 1))
        if whole or (start is None and self.linear):
            self._solve_whole(TREES.whole_nodes if self.pool.best else None)
        if start is not None and not self.gap_closed:
            self._rounds(start, self.context.share(TREES.share_before_milp if proving else 1))
        if not self.gap_closed and (proving or self.pool.best is None):
            self._solve_whole(None)
        if not self.gap_closed:
            self.context.limits.check()

    def _feasible_start(self) -> Array | None:
        """A point that meets the linear rows, if annealing can start from one."""
        directions, z = self.annealer.directions, np.clip(self.given, *self.box)
        if directions.entries > TREES.basis_entries:
            return None
        return self.milp.nearest(self.model.host, self.annealer.completion.linear, z)

    def _rounds(self, start: Array, context: Context) -> None:
        asked = self.options.starts
        rounds = TREES.most_rounds if asked is None else -(-asked // TREES.chains)
        idle = 0
        for number in range(1, rounds):
            before, best = self.pool.objective, self.pool.best
            if context.limits.remaining() <= 0 or self.gap_closed:
                return
            if best and self.linear:
                self._search_boxes(context)
            if best and number % 2:
                self._round(self.pool.answers()[0].z, TREES.reheating, context)
            else:
                self._round(start, 1.0, context)
            gained = self.pool.objective < before - tolerances.GAP * self.annealer.cost_unit
            idle = 0 if gained else idle + 1
            if asked is None and idle == TREES.patience:
                return

    def _round(self, start: Array, heat: float, context: Context) -> None:
        """Anneal, and solve the model within the best chains' cells."""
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
        milp = replace(self.milp, context=context.share(TREES.time_share))
        for _ in range(TREES.boxes if self.model.ensemble.cuts else 0):
            z = self.pool.answers()[0].z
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
            with self.context.log.phase("whole"):
                status, z, bound = self._whole(nodes, margins)
            if complete and not margins:
                if status is Status.INFEASIBLE and self.pool.best is None:
                    raise Stop(Reason.INFEASIBLE, "no cell of the trees satisfies the rows")
                self.bound = max(self.bound, bound if status is not Status.INFEASIBLE else -np.inf)
            if z is None or self.pool.polish(z) or self.context.limits.remaining() <= 0:
                break
        self._say(f"all trees: {self.pool.objective:.10g}, bound {self.bound:.10g}")

    def _whole(self, nodes: int | None, margins: bool) -> tuple[Status, Array | None, float]:
        start = self.pool.answers()[0].z if self.pool.best else None
        if self.linear:
            found = self.milp.solve(self.model, start, self._allowed_gap() / 2, nodes, margins)
            return found.status, found.z, found.bound
        expanded, own = self.model.expansion(self.box, margins)
        guess = (
            np.full(expanded.n_variables, np.nan)
            if start is None
            else np.r_[start, own.values(start)]
        )
        result = self._solve(expanded, guess, self.options.rel_gap)
        status = Status.INFEASIBLE if result.stop.reason is Reason.INFEASIBLE else Status.FAILED
        z = self.model.into_chosen_cell(result.answers[0].z, own) if result.answers else None
        return status, z, result.bound

    def _allowed_gap(self) -> float:
        objective = self.pool.objective if self.pool.best else 0.0
        return tolerances.allowed_gap(objective, self.options.rel_gap, self.annealer.cost_unit)

    def _say(self, text: str) -> None:
        self.context.log.record(Progress(text))
