"""The tuning of the routes for hosts. Costs and distances are in scaled units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SparseSettings:
    """A large LP or QP around networks."""

    # The host is large if it has this many rows, and this many times the networks' inputs.
    least_rows: int = 200
    rows_per_input: float = 2.0
    # In a round, the inputs are searched this often, and this many points of each get a descent.
    searches: int = 2
    descents: int = 2
    # The host's cost is modelled by this many of the latest cuts.
    cuts: int = 40
    # Each round also starts from the best point, moved by about this much.
    nudge: float = 0.15
    patience: int = 2
    most_rounds: int = 8


@dataclass(frozen=True)
class MilpSettings:
    """A MILP around networks."""

    # With fewer integers than this, rounding the gradient search's points does as well.
    least_integers: int = 40
    # Likewise with fewer rows than this, apart from definitions and one-hot groups.
    least_rows: int = 16
    # With more than this, the whole MILP is too dear to solve if a dive has found a point.
    most_integers: int = 2000
    # Each round smooths its first planes over the next of these widths.
    widths: tuple[float, ...] = (0.25, 0.12, 0.4)
    # The planes of a neighbourhood are exact, or by turns smoothed over this width.
    neighbourhood_width: float = 0.12
    # A round ends when neighbourhoods have freed each integer this often, on average, in vain.
    sweeps: float = 2.0
    most_neighbourhoods: int = 40
    patience: int = 1
    most_rounds: int = 3
    # Inputs are sampled if there are no more of them than this.
    sampled_inputs: int = 32
    box_nodes: int = 200  # of Big-M in a box around a sample
    # With no more integers than this, the whole Big-M is quicker than sampling.
    easy_integers: int = 100


@dataclass(frozen=True)
class ClimbSettings:
    """Iterated local search on integer inputs."""

    # A quarter of the climbs go on past their local minima, until so many steps gain nothing.
    tabu_steps: int = 40
    climbs: int = 16  # in a round; every other one starts near a good point
    # Such a start is this many random moves away, and a fresh one at most the last number.
    shakes: tuple[int, int] = (2, 9)
    fresh_shakes: int = 100
    # Local minima of a round that are certified, for the pool.
    reported: int = 2
    patience: int = 4
    most_rounds: int = 12
    # Among 2^bits points or fewer, one round without a gain is enough.
    few_bits: int = 16
    # Beyond this many weights, a round has a quarter of the climbs.
    large: int = 200_000


@dataclass(frozen=True)
class DecompositionSettings:
    """Many small blocks, and few rows that couple them."""

    least_blocks: int = 32
    most_coupling: int = 16
    widest_block: int = 4
    # Points in the first table, for each variable of a block, and in each later one.
    first_points: int = 129
    later_points: int = 17
    # A table is computed in batches of about this many values of neurons.
    batch_values: int = 2_000_000
    # The second table spans this far around each block's choice, and the last one this far.
    first_radius: float = 1 / 8
    last_radius: float = 2e-4
    # Each table's radius is this share of the last, to the power 1 / (a block's variables).
    shrinking: float = 0.25
    # The master LP: the price of missing a coupling row, and its iterations for each such row.
    penalty: float = 1e4
    iterations: int = 40
    tolerance: float = 1e-8
    # One block's rounding matters less the more there are. Beyond this many, one round is enough.
    many_blocks: int = 1000


SPARSE, MILP = SparseSettings(), MilpSettings()
CLIMBS, DECOMPOSITION = ClimbSettings(), DecompositionSettings()
