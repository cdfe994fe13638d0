"""Sort rows by their time and gather them into hours, across changes of the clock."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from omlt_dca.datacenter.records.time_columns import RowTimes
from omlt_dca.datacenter.records.timestamps import DAY, spelled

# A time with no offset may skip or repeat an hour only where one of these zones' clocks does.
_ZONES = (
    *("America/New_York", "America/Santiago", "Australia/Sydney", "Pacific/Auckland"),
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki"),
)


@dataclass(frozen=True, eq=False)
class Hours:
    """Hours in order of time.

    Attributes:
        rows: (hours, parts), the rows that make each complete hour.
        starts: (hours,), each one's start on the wall clock, in minutes.
        repeats: (count, 2), pairs of rows with one time. Only the first of each is in `rows`.
        gap: Which row comes before the first missing time, and that time in words.
    """

    rows: np.ndarray
    starts: np.ndarray
    repeats: np.ndarray
    gap: tuple[int, str] | None

    def mean(self, values: np.ndarray) -> np.ndarray:
        return values[self.rows].mean(axis=1)

    @property
    def parts(self) -> int:
        return self.rows.shape[1]


def gather_hours(times: RowTimes) -> Hours:
    """`times` has no NaN."""
    wall = times.minutes.astype(np.int64)
    wall = wall if times.dated else _unwrapped(wall)
    step = _step(wall)
    if times.ending or (step < 60 and wall.min() % 60 == step and wall.max() % 60 == 0):
        wall = wall - step
    elapsed = wall if not times.dated else _elapsed(wall, times, step)
    order = np.argsort(elapsed, kind="stable")
    repeated = np.append(False, np.diff(elapsed[order]) == 0)
    repeats = np.column_stack([order[np.flatnonzero(repeated) - 1], order[repeated]])
    order = order[~repeated]
    past_the_hour = wall[order] % 60 if step < 60 else 0
    first, sizes = np.unique(elapsed[order] - past_the_hour, return_index=True, return_counts=True)[
        1:
    ]
    parts = 60 // step
    rows = order[first[sizes == parts, None] + np.arange(parts)]

    def gap(row: int, minutes: int) -> tuple[int, str]:
        if times.counted and not times.dated:
            return row, "the next hour" if minutes > wall[row] else "the start of its hour"
        return row, spelled(minutes + step * times.ending, times.dated)

    return Hours(rows, wall[rows[:, 0]], repeats, _first_gap(order, wall, elapsed, step, gap))


def _first_gap(
    order: np.ndarray,
    wall: np.ndarray,
    elapsed: np.ndarray,
    step: int,
    named: Callable[[int, int], tuple[int, str]],
) -> tuple[int, str] | None:
    first, last = int(order[0]), int(order[-1])
    if step < 60 and wall[first] % 60 >= step:
        return named(first, wall[first] - wall[first] % 60)
    for row in order[:-1][np.diff(elapsed[order]) != step].tolist():
        return named(row, wall[row] + step)
    return named(last, wall[last] + step) if step < 60 and wall[last] % 60 + step < 60 else None


def _step(wall: np.ndarray) -> int:
    """The commonest time between rows, if that divides an hour."""
    steps, counts = np.unique(np.diff(np.unique(wall)), return_counts=True)
    step = int(steps[counts.argmax()]) if len(steps) else 60
    return step if 60 % step == 0 else 60


def _unwrapped(wall: np.ndarray) -> np.ndarray:
    """Times of day that run through midnight, forwards or backwards, go on into the next day."""
    for sign in (1, -1):
        steps = sign * np.diff(wall) % DAY
        # A few missing rows must not hide the order, so that they can be named.
        if len(steps) and wall.max() <= DAY and 0 < steps.min() <= steps.max() <= 6 * 60:
            return wall[0] + sign * np.append(0, steps.cumsum())
    return wall


def _elapsed(wall: np.ndarray, times: RowTimes, step: int) -> np.ndarray:
    """Minutes on a clock that never changes: by the stated offsets, or by the zone that fits."""
    if times.offsets is not None:
        return wall - times.offsets

    def faults(elapsed: np.ndarray) -> int:
        return int((np.diff(np.sort(elapsed)) != step).sum())

    best = wall
    order = np.arange(len(wall))[:: 1 if wall[0] <= wall[-1] else -1]
    second = np.ones(len(wall), dtype=bool)  # the second time that the clock showed this
    second[order[np.unique(wall[order], return_index=True)[1]]] = False
    for name in _ZONES if faults(wall) else ():
        readings = [wall - _zone_offsets(name, wall, second)]
        if times.counted:  # hours numbered 1 to 23 or 25 from each midnight
            midnight = DAY * times.days.astype(np.int64)
            readings.append(wall - _zone_offsets(name, midnight, np.zeros_like(second)))
        best = min([best, *readings], key=faults)
    return best


def _zone_offsets(name: str, wall: np.ndarray, second: np.ndarray) -> np.ndarray:
    try:
        zone = ZoneInfo(name)
    except ZoneInfoNotFoundError:
        return np.zeros_like(wall)
    keys, places = np.unique(wall // 60 * 2 + second, return_inverse=True)
    stamps = (
        (datetime(1970, 1, 1) + timedelta(hours=key // 2)).replace(tzinfo=zone, fold=key % 2)
        for key in keys.tolist()
    )
    offsets = [(stamp.utcoffset() or timedelta()) // timedelta(minutes=1) for stamp in stamps]
    return np.array(offsets)[places]
