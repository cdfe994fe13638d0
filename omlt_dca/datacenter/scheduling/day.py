"""What the operator asks for over a day: work that arrives by the hour, some of which may wait."""

import os

import numpy as np
from numpy.typing import ArrayLike

from omlt_dca._tables import read_table
from omlt_dca.datacenter.polytope import Polytope
from omlt_dca.datacenter.records.columns import Heading, headings, without_summaries
from omlt_dca.datacenter.scheduling.demand import Demand, per_site, site_limits

MAX_HOURS = 168  # a week; the limits are dense arrays


class Day:
    """`totals` MW of work arrive in each hour, when the other load is `background`.

    The share `flexible` of it may wait up to `deadline` hours, but not past the last. No site's
    load changes by more than `ramp` MW from one hour to the next. The `baseline` runs all work at
    once with the sites evenly filled, or is as near to that as the limits allow.
    """

    def __init__(
        self,
        totals: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        background: ArrayLike | None = None,
        flexible: float = 0.0,
        deadline: int | None = None,
        ramp: ArrayLike | None = None,
    ) -> None:
        self.lower, self.upper = site_limits(lower, upper, max(np.size(lower), np.size(upper)))
        self.totals = np.asarray(totals, dtype=float).ravel()
        hours = len(self.totals)
        if not 1 <= hours <= MAX_HOURS or not ((self.totals >= 0) & (self.totals < np.inf)).all():
            raise ValueError(f"A day needs 1 to {MAX_HOURS} hours, each with a total of 0 or more.")
        self.backgrounds: list[float | None] = [None] * hours
        if background is not None:
            if np.size(background) != hours or not np.isfinite(np.asarray(background)).all():
                raise ValueError(f"Give a finite background load for each of the {hours} hours.")
            self.backgrounds = np.ravel(background).tolist()
        self.flexible, self.deadline = flexible, hours if deadline is None else deadline
        self.ramp = None if ramp is None else per_site(ramp, len(self.lower), "ramp limit")
        if not 0 <= flexible <= 1:
            raise ValueError(f"The flexible share must be from 0 to 1, not {flexible}.")
        if self.deadline < 0 or (self.ramp is not None and self.ramp.min() < 0):
            raise ValueError("The deadline and the ramp limits must be 0 or more.")
        self.baseline = self._baseline()

    def polytope(self) -> Polytope:
        """Over all loads, hour after hour."""
        hours, sites = len(self.totals), len(self.lower)
        limits = Polytope.box(np.tile(self.lower, hours), np.tile(self.upper, hours))
        hourly = np.kron(np.eye(hours), np.ones(sites))
        if not (self.flexible and self.deadline):
            limits = limits.cut(hourly, self.totals, self.totals)
        else:
            arrived = self.totals.cumsum()
            recent = np.convolve(self.totals, np.ones(min(self.deadline, hours)))[:hours]
            waiting = np.append(self.flexible * recent[:-1], 0)
            limits = limits.cut(hourly, low=(1 - self.flexible) * self.totals)
            limits = limits.cut(hourly.cumsum(axis=0), arrived - waiting, arrived)
        if self.ramp is None:
            return limits
        ramps = np.tile(self.ramp, hours - 1)
        return limits.cut(np.kron(np.diff(np.eye(hours), axis=0), np.eye(sites)), -ramps, ramps)

    def hour(self, plan: np.ndarray, at: int) -> Demand:
        """The freedom left in one hour of `plan` while its total and its neighbours stay."""
        lower, upper = self.lower, self.upper
        for other in (at - 1, at + 1):
            if self.ramp is not None and 0 <= other < len(plan):
                lower = np.maximum(lower, plan[other] - self.ramp)
                upper = np.minimum(upper, plan[other] + self.ramp)
        lower, upper = np.minimum(lower, plan[at]), np.maximum(upper, plan[at])  # against rounding
        return Demand(
            plan[at].sum(), lower, upper, baseline=plan[at], background=self.backgrounds[at]
        )

    def _baseline(self) -> np.ndarray:
        span = self.upper - self.lower
        even = self.lower + np.outer(self.totals - self.lower.sum(), span / (span.sum() or 1))
        nearest = self.polytope().nearest(even.ravel())
        if nearest is None:
            raise ValueError(
                f"No plan serves totals of {self.totals.min():g} to {self.totals.max():g} MW on "
                f"sites that take {self.lower.sum():g} to {self.upper.sum():g} MW. Widen the "
                "sites' limits or ramps, or let more work wait."
            )
        return nearest.reshape(even.shape)


def read_hours(
    path: str | os.PathLike[str], *, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """A day's totals and backgrounds, from a table with a row for each hour, in order."""
    table = without_summaries(read_table(path, is_header=_is_header, decimal=decimal))
    found = headings(table)
    totals = [each.column for each in found if each.kind == "load"]
    if len(totals) != 1:
        raise ValueError(
            f"{path}, line {table.header_line}: the header needs one column of MW, 'total_mw', "
            "and may have a column 'background'."
        )
    levels = [table.numbers(each.column) for each in found if each.kind == "background"]
    return table.numbers(totals[0]), levels[0] if levels else None


def _is_header(cells: list[str]) -> bool:
    found = [Heading.parse(0, cell) for cell in cells]
    named = all(cell[0].isalpha() for cell in cells if cell)
    return named and any(each.kind == "load" and not each.site for each in found)
