"""The route for small networks in a MILP: tightened Big-M, after a search for a good cut-off.

HiGHS may take long to find any point where the integers describe the networks' inputs. Sampled
inputs give points at once, and Big-M in a box around them leaves it few integers to choose.
"""

import numpy as np

from omlt_dca.engine.local.big_m import big_m
from omlt_dca.engine.local.hosts.completion import InputSampler
from omlt_dca.engine.local.hosts.outer import OuterApproximation
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.hosts.route import HostRoute
from omlt_dca.engine.search.hosts.settings import MILP
from omlt_dca.engine.search.route import Round, RoundPlan, SearchHistory


class BigMRoute(HostRoute):
    """Its round finds the cut-off. The whole MILP follows in `close`."""

    description = "a first point, then tightened Big-M, since the networks are small"

    def __init__(self, host: Host, options: Options) -> None:
        super().__init__(host, options)
        self.plan = RoundPlan(starts=1, patience=1, most_rounds=1)

    def run(self, task: Round, context: Context) -> SearchHistory:
        rng, best = self.generator(task), None
        hard = self.problem.model.integer.sum() > MILP.easy_integers
        with context.log.phase("integers"):
            if hard and self.host.inputs.sum() <= MILP.sampled_inputs:
                best = self._from_samples(rng, context)
            if best is None:
                outer, width = OuterApproximation(self.host, context, rng), MILP.widths[0]
                relaxed = outer.relax(self.first_guess(task, rng), width) is not None
                best = descent.found if relaxed and (descent := outer.dive(width)) else None
        return SearchHistory([best] if best else [])

    def _from_samples(self, rng: np.random.Generator, context: Context) -> Candidate | None:
        problem, best = self.problem, None
        if milp := big_m(problem, problem.working[0], np.flatnonzero(problem.unstable), context):
            for _, box in InputSampler(self.host).boxes(rng, context):
                best = milp.within(box).improve(best, MILP.box_nodes, context) or best
        return best
