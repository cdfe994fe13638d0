"""What the operator asks for in one hour: a total, limits per site, and a cap on the load moved."""

import numpy as np
from numpy.typing import ArrayLike

from omlt_dca.datacenter.market.dispatch import MW_TOLERANCE
from omlt_dca.datacenter.polytope import Polytope

_TYPED_MW = 0.01  # a baseline typed to a few decimals may miss its total by this much


class Demand:
    """Place `total` MW with each site between `lower` and `upper`.

    Savings are measured from `baseline`, which by default fills every site to the same share of
    its range. At most `max_moved` MW may leave the sites where the baseline has them.
    `background` is the hour's other load, for surrogates that take one.
    """

    def __init__(
        self,
        total: float,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        baseline: ArrayLike | None = None,
        max_moved: float | None = None,
        background: float | None = None,
    ) -> None:
        self.lower, self.upper = site_limits(lower, upper, max(np.size(lower), np.size(upper)))
        least, most = self.lower.sum(), self.upper.sum()
        if not least - MW_TOLERANCE <= total <= most + MW_TOLERANCE:
            raise ValueError(
                f"The sites take {least:g} to {most:g} MW together, not {total:g}. "
                "Change the total or their limits."
            )
        if max_moved is not None and (baseline is None or not max_moved >= 0):
            raise ValueError("A cap on the load moved must be 0 or more, and needs a baseline.")
        if background is not None and not np.isfinite(background):
            raise ValueError(f"The background load must be finite, not {background}.")
        self.total = float(np.clip(total, least, most))
        self.max_moved, self.background = max_moved, background
        start = self.lower if baseline is None else self._checked(baseline)
        self.baseline = rescale(start, self.total, self.lower, self.upper)

    def polytope(self) -> Polytope:
        sites = len(self.lower)
        limits = Polytope.box(self.lower, self.upper)
        limits = limits.cut(np.ones((1, sites)), self.total, self.total)
        if self.max_moved is None:
            return limits
        loads, gains = np.eye(sites, 2 * sites), np.eye(sites, 2 * sites, sites)
        limits = limits.widen(self.upper - self.baseline).cut(loads - gains, high=self.baseline)
        return limits.cut(gains.sum(axis=0, keepdims=True), high=self.max_moved)

    def _checked(self, baseline: ArrayLike) -> np.ndarray:
        loads = per_site(baseline, len(self.lower), "baseline")
        outside = np.maximum(self.lower - loads, loads - self.upper) > MW_TOLERANCE
        if outside.any():
            at = outside.argmax()
            raise ValueError(
                f"The baseline has {loads[at]:g} MW at site {at + 1}, outside its limits of "
                f"{self.lower[at]:g} to {self.upper[at]:g}. Change one or the other."
            )
        if abs(loads.sum() - self.total) > _TYPED_MW:
            raise ValueError(
                f"The baseline adds up to {loads.sum():g} MW, and the total is {self.total:g}. "
                "Make them equal."
            )
        return np.clip(loads, self.lower, self.upper)


def per_site(values: ArrayLike, sites: int, name: str) -> np.ndarray:
    array = np.asarray(values, dtype=float).ravel()
    if len(array) not in (1, sites) or not np.isfinite(array).all():
        raise ValueError(f"The {name} must be one finite number, or one for each of {sites} sites.")
    return np.resize(array, sites)


def site_limits(lower: ArrayLike, upper: ArrayLike, sites: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = per_site(lower, sites, "lower limit"), per_site(upper, sites, "upper limit")
    if (wrong := (low < 0) | (low > high)).any():
        at = wrong.argmax()
        raise ValueError(
            f"Site {at + 1} has limits of {low[at]:g} to {high[at]:g} MW. "
            "They must satisfy 0 <= lower <= upper."
        )
    return low, high


def fitted(loads: np.ndarray, demand: Demand) -> np.ndarray:
    """The loads moved within the sites' limits, and then onto the total."""
    lower, upper = demand.lower, demand.upper
    return rescale(np.clip(loads, lower, upper), demand.total, lower, upper)


def rescale(loads: np.ndarray, total: float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Reach `total` by using the same share of every site's room."""
    missing = total - loads.sum()
    room = upper - loads if missing > 0 else loads - lower
    return np.clip(loads + missing * room / room.sum(), lower, upper) if room.any() else loads
