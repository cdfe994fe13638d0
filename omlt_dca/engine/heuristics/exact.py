"""The prover on a small budget. It settles a small model outright, and ends the search at once."""

import numpy as np

from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.limits import Reason, Stop


class Exact(Heuristic):
    name, proves, long_turns = "exact", True, True

    def cost(self) -> float | None:
        problem, model = self.problem, self.problem.model
        if self.options.rel_gap is not None or problem.network.convolutional:
            return None
        neurons = problem.unstable.sum() + sum(k.size for k in problem.network.layers if k.smooth)
        trees = model.trees.ensemble if model.trees else None
        # The relaxation of a few trees for each output is nearly exact.
        splits = len(trees.splits) * np.sqrt(len(trees.roots) / trees.n_outputs) if trees else 0
        cost = 5 * self.shared.lp_work + 0.02 * 2 ** min(neurons / 10, 40) + 3e-4 * splits
        cost += 2e-3 * model.integer.sum() * bool(neurons or trees)
        if not (model.integer.any() or trees) or problem.curved:
            cost = 0.4 + 0.01 * neurons + 2 * self.shared.cold_lp_work
        return float(cost) if neurons <= 200 else None

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        from omlt_dca.engine.proof.stages import prove_briefly  # most solves never load it

        assert task.pool
        work = 3 * (task.memory or min(task.budget, 0.15))  # most that end at all end soon
        try:
            hopeful = prove_briefly(self.problem, work, context.share(0.3), task.pool)
        except Stop as stop:
            if stop.reason is not Reason.TIME_LIMIT:
                raise
            hopeful = False
        return Report(memory=work, exhausted=not hopeful)
