"""The tuning of the search over trees. Effort goes by sizes, and never by the clock."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TreeSettings:
    chains: tuple[int, int] = 12, 64  # annealed at once: the fewest and the most
    batch_work: int = 1500  # chains * (trees + variables), up to which more cost little
    sweeps: int = 24  # from hot to cold, each with one line search along every direction
    greedy_sweeps: int = 2  # after those
    most_lines: int = 600  # in one run; a model with many directions gets fewer sweeps
    hottest: float = 0.3  # temperatures, in standard deviations of the cost at random points
    coldest: float = 0.006
    samples_on_line: int = 12  # breakpoints that are added to the trees' own
    penalty: float = 3.0  # at first, for missing a row by its standard deviation
    patience: int = 3  # rounds without a gain before the search ends
    most_rounds: int = 12
    basis_entries: int = 10**6  # with more in the dense linear rows, only MILPs search
    most_directions: int = 40  # with more, annealing is slow and leaves much to gain
    # A MILP's size is flows * sqrt(trees), since the relaxation of a few trees is nearly exact.
    cheap_size: int = 7000  # up to this, it proves the optimum at once
    whole_size: int = 50_000  # and up to this it takes on all trees, if annealing suits less
    whole_nodes: int = 300
    box_splits: int = 500  # in the MILP of a box around the best point
    box_nodes: int = 50
    reheating: float = 0.2  # of the hottest temperature, in a run from the best point
    polished: int = 2  # the best chains of a run, whose cells are solved
    time_share: float = 0.95  # of the time that is left; the rest is for solving the last cell
    grace: float = 0.1  # seconds past the limit for that, if there would be no answer at all
    share_before_milp: float = 0.4
    boxes: int = 2  # in a round


TREES = TreeSettings()
