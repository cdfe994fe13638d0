"""How much work a round gets. It depends on sizes alone, so every machine does the same."""

from dataclasses import dataclass, replace

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.search.gradient import GradientDescent, StepSchedule
from omlt_dca.engine.search.settings import SIZES

OPENING = StepSchedule(12, 0.6, 1)


@dataclass(frozen=True)
class Budget:
    starts: int  # in a round
    oversampling: int  # this many times more are drawn, and the best of them take some places
    screen: StepSchedule  # for those, before they are judged
    explore: StepSchedule  # for all the starts
    refine: StepSchedule  # for the best few
    refined: int
    descents: int  # at most, from those
    cheap_descents: bool
    telling_merit: bool  # a point's merit foretells where its local solve ends
    dca: bool
    patience: int  # rounds without a gain before the default search ends
    most_rounds: int
    hops: bool

    def in_round(self, number: int) -> "Budget":
        """Rugged landscapes reward a sweep of many short runs, and smooth ones a slow anneal."""
        turn = number % 3
        if number < SIZES.plain_rounds or turn == 2:
            return self
        if turn == 0 and self.oversampling:
            return replace(self, oversampling=self.oversampling // 2, screen=OPENING)
        slower = 2 if number < 2 * SIZES.plain_rounds else 3 if turn == 0 else 8
        return replace(self, explore=replace(self.explore, steps=slower * self.explore.steps))


def is_deep(problem: Problem) -> bool:
    """Whether a forward pass has many stages, one after another."""
    placements, steps = problem.model.placements, problem.order.steps
    stages = sum(len(placements[k].network.layers) if isinstance(k, int) else 1 for k in steps)
    return stages > SIZES.deep


def plan_budget(descent: GradientDescent) -> Budget:
    problem = descent.problem
    weights = sum(matrix.size for layer in problem.network.layers for _, matrix in layer.terms)
    work = weights + 20 * problem.model.n_columns
    few = problem.model.n_variables <= SIZES.few_variables
    starts = (
        128 if work < SIZES.tiny else 64 if work < SIZES.medium else 16 if work < SIZES.large else 8
    )
    moving = (descent.width > 0).sum() / len(problem.model.placements)
    sampled = moving <= SIZES.sampled_variables and not problem.model.integer.any()
    # Gradient descent meets curved equalities too loosely to rank the points that it ends at.
    balances = problem.curved and bool((descent.row_lower == descent.row_upper).any())
    narrow = Budget(
        starts=starts,
        oversampling=16 if sampled else 0,
        screen=StepSchedule(0, 0, 0),
        # The multipliers of soft rows take time to learn.
        explore=StepSchedule(80 if len(descent.row_lower) else 50, 0.6, 1),
        refine=StepSchedule(40, 0.8, 1),
        refined=max(2, starts // 8),
        descents=10 if balances else 4,
        cheap_descents=True,
        telling_merit=not (balances or problem.model.integer.any()),
        dca=few,
        patience=2 if work < SIZES.medium else 1,
        most_rounds=12 if work < SIZES.small else 6,
        # Kinks make each hop dear, and add minima that hardly differ.
        hops=balances and not (problem.model.integer.any() or problem.unstable.any()),
    )
    if is_deep(problem):
        return replace(
            narrow,
            starts=32,
            oversampling=4 if sampled else 0,
            explore=StepSchedule(30, 0.6, 1),
            refine=StepSchedule(0, 0, 0),
            patience=1,
            most_rounds=4,
            hops=False,
        )
    if (
        problem.curved
        and problem.unstable.any()
        and len(descent.row_lower)
        and narrow.telling_merit
    ):
        # Kinks under curved rows make many optima, and a local solve often ends in a far one.
        narrow = replace(narrow, telling_merit=False, patience=2 * narrow.patience)
    if few or balances:
        return narrow
    # A region's LP is dear, so gradient descent gets close to the vertex before one is solved.
    return replace(
        narrow,
        starts=min(starts, 32),
        explore=StepSchedule(80, 0.6, 1),
        refine=StepSchedule(200, 0.9, 2),
        refined=min(narrow.refined, 4),
        descents=1,
        cheap_descents=False,
        telling_merit=True,
        most_rounds=6 if work < SIZES.small else 3,
    )
