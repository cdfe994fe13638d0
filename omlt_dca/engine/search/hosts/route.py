"""What the routes for hosts share."""

import numpy as np

from omlt_dca.engine.local.boosted import first_penalty
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.route import Round, Route
from omlt_dca.network.graph import Array


class HostRoute(Route):
    """Its rounds have searched the integers, so its finish only certifies the point."""

    def __init__(self, host: Host, options: Options) -> None:
        super().__init__(host.problem, options)
        self.host = host

    def generator(self, task: Round) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, task.number])

    def first_guess(self, task: Round, rng: np.random.Generator) -> Array:
        """The user's start where there is one, and else the box's centre or a random point."""
        z = rng.uniform(*self.problem.working) if task.number else np.mean(self.problem.working, 0)
        return z if task.given is None else np.where(np.isnan(task.given), z, task.given)

    def revisit(self, z: Array, context: Context) -> bool:
        """Other integers may suit the new data better, so those are searched again."""
        return super().revisit(z, context) and not self.problem.model.integer.any()

    def finish(self, z: Array, context: Context, solved: set[bytes]) -> Candidate | None:
        with context.log.phase("regions"):
            rho = first_penalty(self.problem, self.options).rho
            return walk(self.problem, z, context, solved, rho)
