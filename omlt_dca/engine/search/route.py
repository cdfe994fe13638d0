"""A route: one way to get from nothing to good local optima, in rounds.

`routes.py` picks one from the model's structure, and `multistart.py` runs its rounds. A round
depends only on its `Round`, so it gives the same result on any worker.
"""

from dataclasses import dataclass, field, replace

from omlt_dca.engine import tolerances
from omlt_dca.engine.local.boosted import boosted_dca, first_penalty
from omlt_dca.engine.local.integers import improve_integers, search_neighbourhoods
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.local.smoothing import smoothed_descent
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.search.settings import ROUNDS
from omlt_dca.network.graph import Array


@dataclass
class SearchHistory:
    """What earlier rounds found, as far as it steers later ones."""

    minima: list[Candidate] = field(default_factory=list)  # best first
    visited: list[tuple[Array, float]] = field(default_factory=list)  # points, with their merits
    solved: set[bytes] = field(default_factory=set)  # regions
    gains: list[float] = field(default_factory=list)  # of recent local solves, over their starts

    def merged(self, new: "SearchHistory") -> "SearchHistory":
        minima: list[Candidate] = []
        for found in sorted(self.minima + new.minima, key=lambda m: m.cost):
            if not minima or found.cost > minima[-1].cost + tolerances.RESIDUAL:
                minima.append(found)
        return SearchHistory(
            minima[: ROUNDS.elites],
            (self.visited + new.visited)[-ROUNDS.points_kept :],
            new.solved | (self.solved if len(self.solved) < ROUNDS.regions_kept else set()),
            (self.gains + new.gains)[-ROUNDS.gains_kept :],
        )


@dataclass(frozen=True)
class Round:
    number: int
    starts: int
    history: SearchHistory
    given: Array | None = None  # the user's start, NaN where there is none


@dataclass(frozen=True)
class RoundPlan:
    """How long the default search goes on. It depends on sizes, and never on the clock."""

    starts: int  # in a round
    patience: int  # rounds without a gain before the search ends
    most_rounds: int
    hops: bool = False  # basin hopping follows, and takes over early if there are many minima


class Route:
    """Holds what every round of one solve needs. It is sent to the workers, and never changes."""

    description: str  # for the log: what the route does, and why it suits the model
    plan: RoundPlan

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, replace(options, executor=None)

    def open(self, context: Context) -> None:
        """Before the first round: get a feasible point at once, in case time is short."""

    def run(self, task: Round, context: Context) -> SearchHistory:
        """One round. Returns what is new."""
        raise NotImplementedError

    def revisit(self, z: Array, context: Context) -> bool:
        """Warm start from z, which solved a similar model. True if no rounds are needed after."""
        return self.finish(z, context, set()) is not None

    def descend(
        self, z: Array, context: Context, solved: set[bytes], dca: bool = True
    ) -> Candidate | None:
        """A whole local solve: cross many regions at once, and then finish.

        DCA does the crossing. In a curved model each of its steps is a nonlinear solve, so there
        the kinks are rounded off instead, unless the user gave DCA a penalty.
        """
        problem = self.problem
        near = bool(problem.evaluate(z)[1] <= ROUNDS.near_miss)
        if problem.curved and self.options.rho is None:
            if problem.unstable.any() and problem.subsolver is None:
                with context.log.phase("regions"):
                    z = smoothed_descent(problem, z, context, near)
        # DCA's relaxation meets almost any row, so far from the rows it is slow and leads nowhere.
        elif dca and near and problem.unstable.any():
            with context.log.phase("dca"):
                z = boosted_dca(problem, z, self.options, context)
        return self.finish(z, context, solved)

    def close(self, best: Candidate | None, context: Context) -> None:
        """After the last round, in a model with integers: improve the best point by MILPs."""
        search_neighbourhoods(self.problem, best, context)

    def finish(self, z: Array, context: Context, solved: set[bytes]) -> Candidate | None:
        """From a point with integral values to a local minimum, with its certificate."""
        problem = self.problem
        with context.log.phase("regions"):
            found = walk(problem, z, context, solved, first_penalty(problem, self.options).rho)
        if problem.model.integer.any():
            with context.log.phase("integers"):
                found = improve_integers(problem, z, found, context, solved)
        return found
