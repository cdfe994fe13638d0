"""The tuning of the search. Costs and distances are in scaled units, in which the box is [0, 1]."""

from dataclasses import dataclass

Span = tuple[float, float]  # each start draws a value of its own from it, on a log scale


@dataclass(frozen=True)
class StartSettings:
    """Smooth landscapes like long, smoothed steps and rugged ones like short, exact steps."""

    fresh_step: Span = (0.2, 1.2)
    fresh_smoothing: Span = (0.2, 8.0)
    # For variations of the best points so far.
    varied_step: Span = (0.03, 0.6)
    varied_smoothing: Span = (0.05, 4.0)
    sample_step: Span = (0.05, 0.4)
    # The step of a start that should stay in its basin.
    refining_step: float = 0.03
    # A low penalty lets a start cross infeasible ground, and a high one keeps it from staying.
    penalty: Span = (2.0, 300.0)
    # Samples come from a box this many times as wide, and so often land on faces and corners: a
    # network extrapolates most wildly there.
    widening: Span = (1.0, 12.0)
    # Uniform draws of many inputs can all look alike to a network, as grey noise does to a
    # classifier, and leave it flat. Its kinks then lie more than this many spreads away.
    far_kinks: float = 4.0
    # The smoothing is then this share of that distance ...
    far_smoothing: Span = (0.5, 3.0)
    # ... and every other start is skewed to one end of the box, by this power.
    skew: Span = (0.05, 20.0)


@dataclass(frozen=True)
class GradientSettings:
    """Adam, and the augmented Lagrangian that it descends."""

    second_moment_decay: float = 0.99
    # Smoothing falls to 0 over this share of a run's steps.
    smoothed_share: float = 0.85
    # The rows' penalty grows by this factor over a run.
    penalty_growth: float = 20.0
    multiplier_rate: float = 0.1
    # Starts are also ranked by merit + weight * violation, since one that is still far from
    # feasible rarely recovers.
    violation_weight: float = 1000.0
    # A defined variable may stray this many box widths beyond its bounds before it is cut off.
    overshoot: float = 100.0
    # With no cost to trade against, aim this far inside each inequality.
    interior: float = 1e-3
    # The width of a smoothed maximum, against that of a smoothed ReLU.
    soft_maximum: float = 0.05
    # The projection's Newton method starts from the last multipliers, and mostly needs two steps.
    projection_steps: int = 8
    # It works in float32, and the exact finish mends what is left.
    projection_tolerance: float = 1e-5
    # Batches beyond this fall out of the processor's cache.
    batch: int = 128
    # In recombination, a penalty at which one part of the model may trade a row against the cost.
    light_penalty: float = 2.0
    # Each part costs a forward pass of the whole model, so beyond this many, networks are grouped.
    most_parts: int = 32


@dataclass(frozen=True)
class RoundSettings:
    """Which points get a local solve, and when the rounds end."""

    # Starts for a first answer, or that look elsewhere when a model is solved again.
    probe_starts: int = 8
    # Points this close, in the root mean square of the variables, share a basin.
    same_basin: float = 0.02
    # What float32 leaves uncertain in a point's merit.
    noise: float = 1e-6
    # Cheap local solves also go to points this far behind the best, for the pool of other optima.
    near_miss: float = 0.01
    # One lucky local solve must not make every later point look promising.
    most_expected_gain: float = 0.05
    failed_descents: int = 4
    # With default options, a smaller gain does not keep the search going.
    worthwhile: float = 1e-6
    # How much of the search history is kept.
    elites: int = 8
    points_kept: int = 256
    gains_kept: int = 16
    regions_kept: int = 20_000


@dataclass(frozen=True)
class HopSettings:
    """Basin hopping, after the rounds."""

    # Each hop redraws a share of the variables from this range.
    redrawn: tuple[float, float] = (0.2, 0.55)
    # It ends after this many hops without a gain, for each known minimum but the best ...
    misses_per_minimum: int = 5
    # ... or this many, or this many hops in all.
    most_misses: int = 64
    most: int = 160


@dataclass(frozen=True)
class SizeSettings:
    """The sizes at which a round's budget changes."""

    # Up to this many variables, DCA's dense QPs and a region's LP cost less than gradient steps.
    few_variables: int = 60
    # Up to this many free variables a network, sampling finds basins that no gradient leads to.
    sampled_variables: int = 24
    # With more stages than this, as in a chain of time steps, a gradient step is the dear part.
    deep: int = 40
    # The work of one start's step, in multiplications.
    tiny: int = 20_000
    small: int = 100_000
    medium: int = 400_000
    large: int = 1_500_000
    # A network too large for regions gets from 2 to 8 starts, which share this work of a step.
    batch_work: int = 10**8
    # The default search often ends within these rounds. Later ones try other styles by turns.
    plain_rounds: int = 3
    # With more equalities than this that define no variable, a nonlinear host is a large one.
    soft_equalities: int = 40
    # Its rounds then have this many starts, divided by the number of variables.
    round_variables: int = 1200


STARTS, GRADIENT = StartSettings(), GradientSettings()
ROUNDS, HOPS, SIZES = RoundSettings(), HopSettings(), SizeSettings()
