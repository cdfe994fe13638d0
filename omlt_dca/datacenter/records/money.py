"""A history's prices and charges, from whichever of them its table has."""

from collections.abc import Callable

import numpy as np

from omlt_dca.datacenter.records.hours import Hours

_ROUNDED_CHARGE = 0.01  # the share by which rounded prices may miss a charge in the same row


def charges_and_prices(
    loads: np.ndarray, prices: np.ndarray, charges: np.ndarray, place: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The total charge, and the prices if they are given or follow from each site's charge.

    Each array is (rows, sites) or has no columns. `charges` may also have one, the total.
    """
    if not prices.size:
        known = charges.shape == loads.shape and loads.all()
        return charges.sum(axis=1), charges / loads if known else None
    priced = prices * loads
    if not charges.size:
        return priced.sum(axis=1), prices
    miss = abs(priced.sum(axis=1) - charges.sum(axis=1))
    for row in np.flatnonzero(miss > _ROUNDED_CHARGE * (abs(priced) + loads).sum(axis=1) + 0.01):
        raise ValueError(
            f"{place(int(row))}: the charge is not the sum of MW times price. "
            "Keep either the charge or the prices."
        )
    return charges.sum(axis=1), prices


def hourly_prices(hours: Hours, loads: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """An hour's price is the mean over its parts, weighted by their loads."""
    if hours.parts == 1:
        return hours.mean(prices)
    drawn = hours.mean(loads)
    return np.divide(hours.mean(loads * prices), drawn, out=hours.mean(prices), where=drawn > 0)
