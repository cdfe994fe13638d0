"""The tuning of the local solves on a host. Costs and distances are in scaled units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SuccessiveSettings:
    """The successive LPs."""

    penalty: float = 1e3  # for a unit of a plane's slack
    steps: int = 40
    first_radius: float = 0.25
    least_radius: float = 1e-5
    # A step is taken if it gains this share of what the planes promised ...
    accepted: float = 0.1
    # ... and from this share on, the trust region doubles.
    widening: float = 0.6
    # After a rejected step it shrinks: little if the step left a plane behind, and else much.
    shrinking: tuple[float, float] = (0.7, 0.4)
    # A link's weight in the merit is this multiple of its multiplier, plus the least weight.
    merit_margin: float = 1.5
    least_weight: float = 1e-3
    # The least promised gain that is worth a step.
    tolerance: float = 1e-6
    # The region finish mends links that are missed by less than this.
    nearly_met: float = 1e-3


@dataclass(frozen=True)
class OuterSettings:
    """Outer approximation: the host's MILP around planes."""

    # A smoothed plane takes its slopes from this many points on either side.
    samples: int = 16
    # The LP relaxation gathers planes for this many rounds, or until it misses no link by more.
    relaxed_rounds: int = 8
    relaxed_accuracy: float = 0.03
    # A dive takes at most this many steps, and each fixes one part in so many of the fractional.
    dives: int = 100
    dive_parts: int = 5
    # A smoothed plane goes when it is this far on the wrong side of a point of the network.
    wrong_by: float = 0.01
    # MILPs in one neighbourhood, and the nodes of each. Most of the gain is made at the root.
    rounds: int = 6
    nodes: int = 20
    # The gap of the first MILP, whose planes are only rough, and of the later ones.
    first_gap: float = 0.015
    gap: float = 3e-4
    descent_steps: int = 12
    # The integers that a neighbourhood frees.
    freed: int = 120
    # Nearness spreads along the rows for this many steps, and keeps this share at each.
    diffusion_steps: int = 12
    diffusion: float = 0.7


@dataclass(frozen=True)
class CompletionSettings:
    """Sampling the networks' inputs, and completing the host by bound propagation."""

    samples: int = 8192  # in a generation, before the best are propagated
    work: int = 2_000_000  # propagated samples times the rows' entries, in a generation
    batch: int = 64
    generations: int = 5
    survivors: int = 24
    # Each sample puts an input on one of its bounds with one of these chances.
    at_bounds: tuple[float, ...] = (1.0, 1.0, 0.9, 0.7, 0.3, 0.0)
    # Survivors differ by at least this much in some input.
    apart: float = 0.3
    # The best survivors get a few boxes each, which free some inputs and keep the rest near.
    boxed: int = 8
    boxes: int = 5
    freed: int = 2
    radius: float = 0.02
    near_bound: float = 0.2  # from this near, a box reaches to the input's bound
    mutations: float = 1.5  # inputs of a parent that are drawn anew, on average
    # Propagation ends after this many rounds, or when no bound moves by more than this.
    rounds: int = 8
    settled: float = 1e-3
    far: float = 1e6  # stands for an open bound


SUCCESSIVE, OUTER, COMPLETION = SuccessiveSettings(), OuterSettings(), CompletionSettings()
