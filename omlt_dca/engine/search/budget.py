"""How much work a round gets. It depends on sizes alone, so every machine does the same."""

from dataclasses import dataclass, replace

from omlt_dca.engine.search.gradient import Schedule, Scout

# Up to this many variables, DCA's dense QPs and a region's LP cost less than scouting does.
FEW_VARIABLES = 60
# Up to this many free variables for each network, sampling finds basins that no gradient leads to.
SAMPLED_VARIABLES = 24
# With more stages than this, as in a chain of time steps, a scout's step is the dear part.
DEEP = 40
# The work of one start's step, in multiplications.
TINY, SMALL, MEDIUM, LARGE = 20_000, 100_000, 400_000, 1_500_000
# The default search often ends within these rounds. Later ones try other styles by turns.
PLAIN_ROUNDS = 3
OPENING = Schedule(12, 0.6, 1)


@dataclass(frozen=True)
class Effort:
    starts: int  # in a round
    oversampling: int  # this many times more are drawn, and the best of them take some places
    screen: Schedule  # for those, before they are judged
    explore: Schedule  # for all the starts
    refine: Schedule  # for the best few
    refined: int
    descents: int  # at most, from those
    cheap_descents: bool
    dca: bool
    patience: int  # rounds without a gain before the default search ends
    most_rounds: int

    def in_round(self, number: int) -> "Effort":
        """Rugged landscapes reward a sweep of many short runs, and smooth ones a slow anneal."""
        turn = number % 3
        if number < PLAIN_ROUNDS or turn == 2:
            return self
        if turn == 0 and self.oversampling:
            return replace(self, oversampling=self.oversampling // 2, screen=OPENING)
        slower = 2 if number < 2 * PLAIN_ROUNDS else 3 if turn == 0 else 8
        return replace(self, explore=replace(self.explore, steps=slower * self.explore.steps))


def plan(scout: Scout) -> Effort:
    problem = scout.problem
    weights = sum(matrix.size for layer in problem.network.layers for _, matrix in layer.terms)
    work = weights + 20 * problem.model.n_columns
    few = problem.model.n_variables <= FEW_VARIABLES
    starts = 128 if work < TINY else 64 if work < MEDIUM else 16 if work < LARGE else 8
    moving = (scout.width > 0).sum() / len(problem.model.placements)
    sampled = moving <= SAMPLED_VARIABLES and not problem.model.integer.any()
    narrow = Effort(
        starts=starts,
        oversampling=16 if sampled else 0,
        screen=Schedule(0, 0, 0),
        explore=Schedule(80 if len(scout.floor) else 50, 0.6, 1),  # multipliers take time to learn
        refine=Schedule(40, 0.8, 1),
        refined=max(2, starts // 8),
        descents=4,
        cheap_descents=True,
        dca=few,
        patience=2 if work < MEDIUM else 1,
        most_rounds=12 if work < SMALL else 6,
    )
    if len(scout.simulation.stages) > DEEP:
        return replace(
            narrow,
            starts=32,
            oversampling=4 if sampled else 0,
            explore=Schedule(30, 0.6, 1),
            refine=Schedule(0, 0, 0),
            patience=1,
            most_rounds=4,
        )
    if few:
        return narrow
    # A region's LP is dear, so the scout gets close to the vertex before one is solved.
    return replace(
        narrow,
        starts=min(starts, 32),
        explore=Schedule(80, 0.6, 1),
        refine=Schedule(200, 0.9, 2),
        refined=min(narrow.refined, 4),
        descents=1,
        cheap_descents=False,
        most_rounds=6 if work < SMALL else 3,
    )
