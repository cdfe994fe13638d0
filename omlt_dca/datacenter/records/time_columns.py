"""Find the columns of a table that tell the time, and read each row's time from them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from omlt_dca._tables import Table
from omlt_dca.datacenter.records.columns import TIME_WORDS, Heading, name_key, words
from omlt_dca.datacenter.records.timestamps import DAY, count, day_number, split_timestamp

_SAMPLED = 25  # cells that tell what a column holds
_ENDING = {"end", "ending", "ends", "he", "to"}


@dataclass(frozen=True, eq=False)
class RowTimes:
    """Each row's time on the wall clock, in minutes. It is NaN where the cell is empty.

    Attributes:
        columns: Those that were read. The last has the time of day.
        minutes: Since 1970 if `dated`, and else since the first midnight.
        days: The date that the row is filed under, in days since 1970. Its hour 25 is there too.
        offsets: The clock's offset from UTC, if every row states it.
        counted: The rows are numbered, so 1 may be the first hour of the day or just the first.
        ending: A time marks the end of its interval.
        sure: False if the dates read as well with the day and the month swapped.
    """

    columns: list[int]
    minutes: np.ndarray
    days: np.ndarray
    dated: bool
    offsets: np.ndarray | None = None
    counted: bool = False
    ending: bool = False
    sure: bool = True

    def take(self, rows: np.ndarray) -> "RowTimes":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, minutes=self.minutes[rows], days=self.days[rows], offsets=offsets)


def read_times(table: Table, found: Sequence[Heading]) -> RowTimes | None:
    """From a timestamp, a date beside a time or an hour's number, or either of those alone."""
    labels = [each.column for each in found if each.kind in ("label", "other")]
    # The start of an interval on the local clock says most.
    labels.sort(key=lambda at: len(words(table.header[at]) & (_ENDING | {"utc", "gmt"})))
    holds: dict[str, int] = {}
    for label in labels:
        holds.setdefault(_content(table, label), label)
    column = next((holds[kind] for kind in ("stamp", "clock", "count") if kind in holds), None)
    if column is None:
        return None
    if "stamp" in holds and "count" in holds and _all_at_midnight(table, column):
        holds["date"], column = holds.pop("stamp"), holds["count"]  # a workbook's dates
    used, dates = _dates(table, holds, column)
    if column == holds.get("count"):
        minutes, offsets = _counted(table, column, bool(used)), None
    else:
        minutes = _each(table, column, lambda cell: split_timestamp(cell).minute)
        offsets = _offsets(table, column)
    ending = bool(words(table.header[column]) & _ENDING or (minutes == DAY).any())
    counted = column == holds.get("count")
    days, sure = _days(table, used[0], dates) if used else (np.zeros(len(minutes)), True)
    minutes, ending = minutes + DAY * days, ending and not counted
    return RowTimes([*used, column], minutes, days, bool(used), offsets, counted, ending, sure)


def _content(table: Table, column: int) -> str:
    """One of "stamp", "date", "clock", "count" or "", by most of the first cells."""
    named = words(table.header[column]) & TIME_WORDS
    cells = [cell for cell in table.texts(column)[: 4 * _SAMPLED] if cell][:_SAMPLED]

    def content(cell: str) -> str:
        if not named and cell.replace(".", "").replace(",", "").isdigit():
            return ""
        stamp = split_timestamp(cell)
        dated = any(day_number(stamp.date, first) is not None for first in (False, True))
        if stamp.minute is not None:
            return "stamp" if dated else "clock"
        return "date" if dated else "count" if named - {"date"} and count(cell) is not None else ""

    return Counter(map(content, cells)).most_common(1)[0][0] if cells else ""


def _all_at_midnight(table: Table, column: int) -> bool:
    return not any(split_timestamp(cell).minute for cell in set(table.texts(column)))


def _dates(table: Table, holds: dict[str, int], column: int) -> tuple[list[int], list[str]]:
    """The columns of the date, and its text in each row."""
    keys = [name_key(text) for text in table.header]
    if (at := holds.get("stamp", holds.get("date"))) is not None:
        texts = {cell: split_timestamp(cell).date for cell in set(table.texts(at))}
        dates = [texts[cell] for cell in table.texts(at)]
        for row in range(1, len(dates) if at != column else 0):
            dates[row] = dates[row] or dates[row - 1]  # a merged cell, over a day's rows
        return [at], dates
    if {"year", "month", "day"} <= set(keys):
        parts = [keys.index(name) for name in ("year", "month", "day")]
        return parts, ["-".join(cells) for cells in zip(*map(table.texts, parts), strict=True)]
    return [], []


def _each(table: Table, column: int, read: Callable[[str], float | None]) -> np.ndarray:
    cells = table.texts(column)
    values = {cell: read(cell) if cell else np.nan for cell in set(cells)}
    for cell, value in values.items():
        if value is None and day_number(cell, False) is not None:
            values[cell] = 0  # spreadsheets drop the time at midnight
    for row, cell in enumerate(cells):
        if values[cell] is None:
            raise ValueError(
                f"{table.place(row, column)}: {cell[:40]!r} is not a time. "
                "Write it as the other rows do, or delete the row."
            )
    return np.array([values[cell] for cell in cells], dtype=float)


def _offsets(table: Table, column: int) -> np.ndarray | None:
    cells = table.texts(column)
    offsets = {cell: split_timestamp(cell).offset if cell else 0 for cell in set(cells)}
    return None if None in offsets.values() else np.array([offsets[cell] for cell in cells])


def _counted(table: Table, column: int, dated: bool) -> np.ndarray:
    """Numbered hours, from 0 or from 1. A day of 48, 96 or 288 periods has shorter ones."""
    numbers = _each(table, column, count)
    heading, most = words(table.header[column]), np.nanmax(numbers)
    periods = dated or (not heading & {"hour", "hours", "hr", "he"} and most in (96, 288))
    step = 60 if most <= 25 or not periods else 30 if most <= 50 else 15 if most <= 100 else 5
    if dated and most > 300:  # the hour of the year, say
        numbers, step = (numbers - np.nanmin(numbers)) % 24, 60
    from_one = np.nanmin(numbers) >= 1 and (most >= 24 or bool(heading & _ENDING) or not dated)
    return np.round((numbers - from_one) * step)


def _days(table: Table, column: int, dates: list[str]) -> tuple[np.ndarray, bool]:
    """Of month first and day first, the order that reads all dates, and lays them closest."""
    orders = [
        {text: day_number(text, first) for text in set(dates) if text} for first in (False, True)
    ]
    orders.sort(key=lambda days: sum(day is None for day in days.values()))
    for row, text in enumerate(dates):
        if text and orders[0][text] is None:
            raise ValueError(
                f"{table.place(row, column)}: {text[:40]!r} is not a date like the others. "
                "Write all dates as 2025-01-31."
            )
    valid = [days for days in orders if days and None not in days.values()] or [orders[0]]
    spans = [np.ptp(np.array([*days.values()] or [0])) for days in valid]
    best = valid[int(np.argmin(spans))]
    sure = len(valid) == 1 or spans[0] != spans[1] or valid[0] == valid[1]
    return np.array([best.get(text, np.nan) for text in dates], dtype=float), bool(sure)
