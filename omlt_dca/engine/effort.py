"""How much work a round gets. It depends on sizes alone, so every machine does the same."""

from dataclasses import dataclass

from omlt_dca.engine.problem import Problem
from omlt_dca.engine.scout import Schedule

# Beyond this many variables, a descent costs more than scouting a whole round.
FEW_VARIABLES = 60
# The work of one start's step, in multiplications, below which Python's own overhead is larger.
TINY, SMALL, MEDIUM, LARGE = 20_000, 100_000, 400_000, 1_500_000


@dataclass(frozen=True)
class Effort:
    starts: int  # in a round
    explore: Schedule  # for all of them
    refine: Schedule  # for the best few
    refined: int
    descents: int  # at most, from those
    cheap_descents: bool
    patience: int  # rounds without a gain before the default search ends
    most_rounds: int


def plan(problem: Problem, soft_rows: bool) -> Effort:
    """`soft_rows`: the scout has rows to learn multipliers for, which takes more steps."""
    weights = sum(matrix.size for layer in problem.network.layers for _, matrix in layer.terms)
    work = weights + 20 * problem.model.n_columns
    few = problem.model.n_variables <= FEW_VARIABLES
    starts = (
        128 if work < TINY else (64 if few else 32) if work < MEDIUM else 16 if work < LARGE else 8
    )
    return Effort(
        starts,
        Schedule(80 if soft_rows or not few else 50, 0.6, 1),
        Schedule(50 if few else 200, 0.8 if few else 0.9, 1 if few else 2),
        max(2, starts // 8),
        4 if few else 1,
        few,
        2 if work < MEDIUM else 1,
        12 if few else 6 if work < SMALL else 3,
    )
