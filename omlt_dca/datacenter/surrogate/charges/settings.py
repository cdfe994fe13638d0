"""The tuning of the charge networks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChargeFitSettings:
    hidden: tuple[int, ...] = (64, 64, 64)
    members: int = 3
    steps: int = 30_000
    batch: int = 128
    learning_rate: float = 4e-3
    weight_decay: float = 0.02
    huber: float = 0.1  # beyond this error the loss is linear, so a missed jump pulls no harder
    knot_step: float = 0.5  # of the link, in the logarithm: 20 or so neurons cover any spike
    headroom: float = 0.25  # how far the floor is lowered, as a share of the median excess
    neighbours: int = 40  # the samples that count as being at a like total
    spike: float = 0.1  # a mean price this far above the cheapest of those is a spike
    # A direction is thin if the data spreads along it by less than this share of the sites' ranges.
    # Independent uniform loads spread by 0.29 in every direction.
    thin: float = 0.05


CHARGE_FIT = ChargeFitSettings()
