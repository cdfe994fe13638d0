"""Read the hours to plan: their totals and conditions, in order of time."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from omlt_dca._tables import Table, read_table
from omlt_dca.datacenter.records.columns import (
    Heading,
    check_used,
    headings,
    is_energy,
    left_out,
    named_column,
)
from omlt_dca.datacenter.records.conditions import BACKGROUND
from omlt_dca.datacenter.records.hours import Hours, gather_hours
from omlt_dca.datacenter.records.rows import readings, without_summaries
from omlt_dca.datacenter.records.time_columns import RowTimes, read_times

MAX_HOURS = 168  # a week
_MAX_ROWS = 60 * MAX_HOURS + 100  # a row a minute, and some titles and totals


@dataclass(frozen=True, eq=False)
class DayTable:
    """Each array is (hours,). `times` are dates with times, or hours of the day, if known."""

    totals: np.ndarray
    background: np.ndarray | None
    context: dict[str, np.ndarray]
    times: np.ndarray | None
    left_out: tuple[str, ...]


def read_day(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    context: Sequence[str] = (),
    sheet: str | None = None,
) -> DayTable:
    """The column of total MW, the `context` columns and any background, averaged into hours."""
    too_long = f"Plan at most {MAX_HOURS} hours at a time."
    table = read_table(
        path, is_header=_is_header, decimal=decimal, sheet=sheet, max_rows=(_MAX_ROWS, too_long)
    )
    named = {name: named_column(table, name) for name in context if name != BACKGROUND}
    found = headings(table, list(named.values()))
    background = [each for each in found if each.kind == "background"]
    total = _total(table, found)
    check_used(table, [total, *background])
    named |= {BACKGROUND: background[0].column} if background else {}
    table = without_summaries(table)
    times = read_times(table, found)
    totals = readings(table, total.column, gaps=False)
    if (
        times is not None
        and np.isnan(times.minutes[-1])
        and np.isclose(2 * totals[-1], totals.sum())
    ):
        table, totals = table.take(range(len(totals) - 1)), totals[:-1]  # a sum with no label
        times = times.take(np.arange(len(totals)))
    hours = _hours(table, times)
    if len(hours.rows) > MAX_HOURS:
        raise ValueError(f"{path} has {len(hours.rows):,} hours. {too_long}")
    for row in np.flatnonzero(totals < 0).tolist():
        raise ValueError(f"{table.place(row, total.column)}: a load cannot be negative.")
    columns = {name: hours.mean(readings(table, at, gaps=False)) for name, at in named.items()}
    return DayTable(
        hours.mean(totals) * (hours.parts if is_energy(table, total.column) else 1),
        columns.pop(BACKGROUND, None),
        columns,
        _starts(times, hours),
        left_out(table, {total.column, *named.values(), *(times.columns if times else ())}),
    )


def _is_header(cells: list[str]) -> bool:
    named = not any(cell[0].isdigit() and cell[-1].isdigit() for cell in cells if cell)
    return named and any(Heading.parse(0, cell).kind == "load" for cell in cells)


def _total(table: Table, found: list[Heading]) -> Heading:
    """The one column of MW, or the one among several that names no site."""
    loads = [each for each in found if each.kind == "load" and not each.worldly]
    totals = [each for each in loads if not each.site] or loads
    if len(totals) != 1:
        place = f"{table.source}, line {table.header_line}"
        raise ValueError(
            f"{table.place(None, totals[1].column) if totals else place}: the header needs one "
            "column of MW to place. Call it 'total_mw'."
        )
    return totals[0]


def _hours(table: Table, times: RowTimes | None) -> Hours:
    if times is None or not table.rows:
        return Hours(np.arange(len(table.rows))[:, None], np.zeros(0), np.zeros((0, 2)), None)
    column = times.columns[-1]
    for row in np.flatnonzero(np.isnan(times.minutes)).tolist():
        raise ValueError(f"{table.place(row, column)}: the row has no time. Add it, or delete it.")
    hours = gather_hours(times)
    clock = "" if times.dated else " If the clock changes that night, give the date too."
    for first, second in hours.repeats.tolist():
        raise ValueError(
            f"{table.place(second, column)}: line {table.lines[first]} has the same time. "
            f"Give one row for each.{clock}"
        )
    if hours.gap is not None:
        row, missing = hours.gap
        raise ValueError(
            f"{table.place(row, column)}: a gap lies next to {table.texts(column)[row][:40]!r}, "
            f"with no row for {missing}. Add it.{clock}"
        )
    return hours


def _starts(times: RowTimes | None, hours: Hours) -> np.ndarray | None:
    """Numbered rows are hours of the day only if they make whole days."""
    if times is None or (times.counted and not times.dated and len(hours.starts) % 24):
        return None
    return hours.starts.astype("datetime64[m]") if times.dated and times.sure else hours.starts / 60
