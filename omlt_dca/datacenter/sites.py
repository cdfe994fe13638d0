"""Numbers that are given for each site."""

import numpy as np
from numpy.typing import ArrayLike

MW_TOLERANCE = 1e-6  # a watt: above the solvers' own tolerances, below anything a meter shows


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


def onto_totals(
    loads: np.ndarray, totals: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The nearest loads (..., sites) within the limits that add up to `totals` (...).

    They are ``clip(loads + shift, lower, upper)``. Their sum is piecewise linear in the shift: its
    slope rises by one where a site leaves its lower limit, and falls where one meets its upper.
    """
    kinks = np.concatenate([lower - loads, upper - loads], axis=-1)
    order = kinks.argsort(axis=-1, kind="stable")
    kinks = np.take_along_axis(kinks, order, axis=-1)
    slopes = np.where(order < loads.shape[-1], 1, -1).cumsum(axis=-1)[..., :-1]
    widths = np.diff(kinks)
    rises = slopes * widths
    missing = (totals - lower.sum(axis=-1))[..., None] - (rises.cumsum(axis=-1) - rises)
    passed = np.clip(missing / np.maximum(slopes, 1e-12), 0, widths)
    return np.clip(loads + kinks[..., :1] + passed.sum(axis=-1, keepdims=True), lower, upper)
