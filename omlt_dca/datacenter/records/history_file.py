"""Read a history from a table as an operator exports it."""

import os
from collections.abc import Sequence
from functools import partial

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
from omlt_dca.datacenter.records.history import History
from omlt_dca.datacenter.records.hours import Hours, gather_hours
from omlt_dca.datacenter.records.layout import Layout, long_layout, wide_layout
from omlt_dca.datacenter.records.long_table import site_rows
from omlt_dca.datacenter.records.money import charges_and_prices, hourly_prices
from omlt_dca.datacenter.records.rows import readings, without_column_sums, without_summaries
from omlt_dca.datacenter.records.time_columns import RowTimes, read_times

MAX_HISTORY_BYTES = 120_000_000  # a year of a hundred sites, with every digit


def read_history(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    context: Sequence[str] = (),
    sites: Sequence[str] | None = None,
    sheet: str | None = None,
) -> History:
    """Read MW per site, with the charge, a charge per site or a price per site.

    The table may have a row for each hour, or for each site and hour. Rows are sorted by their
    time, shorter steps are averaged into hours, and totals and rows with gaps are skipped.

    Args:
        path: A text table, such as CSV, or an ``.xlsx`` workbook.
        decimal: "." or ",", where the file leaves the decimal mark unclear.
        context: The columns that hold conditions: observed by the operator, and not chosen.
        sites: The sites, or their columns of MW, where the headings leave them unclear.
        sheet: The workbook's sheet, if several hold a history.

    Returns:
        The history, for `train`.

    Raises:
        ValueError: If the reading is in doubt. The message names the line and the column.

    Example:
        >>> history = read_history("year.csv", context=["temperature"])  # doctest: +SKIP
    """
    table = read_table(
        path, is_header=_is_header, decimal=decimal, sheet=sheet, max_bytes=MAX_HISTORY_BYTES
    )
    named = {name: named_column(table, name) for name in _names(context)}
    found = headings(table, list(named.values()))
    check_used(table, background := [each for each in found if each.kind == "background"])
    named |= {BACKGROUND: background[0].column} if background else {}
    wanted = None if sites is None else _names(sites)
    layout = long_layout(table, found)
    table = without_summaries(table, layout.site_column if layout else None)
    layout = layout or wide_layout(table, found, wanted)
    table = without_column_sums(table, layout.loads[0].column)
    times = read_times(table, found)
    if layout.site_column is None:
        names = tuple(each.site for each in layout.loads)
        rows = np.arange(len(table.rows))[:, None]
    else:
        names, rows = site_rows(table, layout.site_column, times.columns if times else [], wanted)
    return _history(table, layout, names, rows, named, times)


def _names(given: Sequence[str]) -> list[str]:
    return given.split(",") if isinstance(given, str) else list(given)


def _is_header(cells: list[str]) -> bool:
    kinds = [Heading.parse(0, cell).kind for cell in cells if any(map(str.isalpha, cell))]
    named = 2 * len(kinds) > sum(map(bool, cells))
    return named and len(kinds) > 1 and ("price" in kinds or "charge" in kinds)


def _history(
    table: Table,
    layout: Layout,
    sites: tuple[str, ...],
    rows: np.ndarray,
    named: dict[str, int],
    times: RowTimes | None,
) -> History:
    """`rows` has the table's rows for each time: one for each site, or one for all."""
    parts = [layout.loads, layout.prices, layout.charges]
    columns = [*(each.column for part in parts for each in part), *named.values()]
    values = {column: readings(table, column, gaps=True) for column in columns}
    for site in layout.loads:
        for row in np.flatnonzero(values[site.column] < 0).tolist():
            raise ValueError(f"{table.place(row, site.column)}: a load cannot be negative.")
    whole = (rows >= 0).all(axis=1)
    for cells in [*values.values(), *([times.minutes] if times and times.dated else [])]:
        whole &= np.isfinite(cells[rows]).all(axis=1)
    given, rows = int((rows >= 0).sum()), rows[whole]
    hours = _hours(table, times, rows, values) if len(rows) else None
    if hours is None or 2 * (used := hours.rows.size * rows.shape[1]) < given:
        raise _too_many_gaps(table, layout, values, times)

    def side_by_side(part: list[Heading]) -> np.ndarray:
        cells = [values[each.column][rows] for each in part]
        return np.hstack(cells) if part else np.zeros((len(rows), 0))

    loads, prices, charges = map(side_by_side, parts)
    # From here on, every row is a rate: MW, and money an hour.
    loads = loads * [hours.parts if is_energy(table, each.column) else 1 for each in layout.loads]
    place = partial(_place, table, layout, rows)
    charges, known = charges_and_prices(loads, prices, charges * hours.parts, place)
    context = _context({name: hours.mean(values[at][rows]) for name, at in named.items()}, sites)
    dated = times is not None and times.dated
    read = {*columns, -1 if layout.site_column is None else layout.site_column}
    return History(
        sites,
        hours.mean(loads),
        hours.mean(charges),
        None if known is None else hourly_prices(hours, loads, known),
        context.pop(BACKGROUND, None),
        context or None,
        hours.starts.astype("datetime64[m]") if dated else None,
        left_out(table, read | set(times.columns if times else ())),
        given - used,
    )


def _hours(
    table: Table, times: RowTimes | None, rows: np.ndarray, values: dict[int, np.ndarray]
) -> Hours:
    """With no dates, rows are taken as they come, unless they are the parts of hours."""
    as_given = Hours(np.arange(len(rows))[:, None], np.zeros(0), np.zeros((0, 2), int), None)
    if times is None or np.isnan((times := times.take(rows[:, 0])).minutes).any():
        return as_given
    hours = gather_hours(times)
    if not times.dated:
        return hours if hours.parts > 1 and not len(hours.repeats) else as_given
    if not times.sure and np.ptp(times.minutes) > 24 * 60:
        raise ValueError(
            f"{table.place(0, times.columns[0])}: these dates could have the day or the month "
            "first. Write them as 2025-01-31."
        )
    for first, second in rows[hours.repeats]:
        if any((cells[first] != cells[second]).any() for cells in values.values()):
            raise ValueError(
                f"{table.place(second[0], times.columns[-1])}: line {table.lines[first[0]]} has "
                "the same time, with other numbers. Delete one, or add a column 'site'."
            )
    return hours


def _place(table: Table, layout: Layout, rows: np.ndarray, row: int) -> str:
    return table.place(rows[row, 0], layout.charges[0].column)


def _context(columns: dict[str, np.ndarray], sites: tuple[str, ...]) -> dict[str, np.ndarray]:
    """A long table's condition that differs between the sites becomes one for each site."""
    context = {}
    for name, values in columns.items():
        if (values == values[:, :1]).all():
            context[name] = values[:, 0]
        else:
            context |= {f"{site} {name}": values[:, at] for at, site in enumerate(sites)}
    return context


def _too_many_gaps(
    table: Table, layout: Layout, values: dict[int, np.ndarray], times: RowTimes | None
) -> ValueError:
    gaps = {column: int(np.isnan(cells).sum()) for column, cells in values.items()}
    column = max(gaps, key=gaps.__getitem__)
    if 4 * gaps[column] < len(table.rows):  # then whole rows are missing
        column = layout.site_column or (times.columns[-1] if times else column)
    return ValueError(
        f"{table.place(None, column)}: gaps, most of them here, leave under half of the rows. "
        "Fill them in, or leave this column or the sites with gaps out."
    )
