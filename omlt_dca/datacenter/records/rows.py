"""Rows that are no hours, and cells that hold no reading."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca._tables import Table
from omlt_dca.datacenter.records.columns import TIME_WORDS, words

_SUMMARY = re.compile(r"\b((sub)?totals?|sum|average|avg|mean|min(imum)?|max(imum)?)\b", re.I)
_WHOLE_SUMMARY = re.compile(r"(\w+ )?((sub)?totals?|sum|average|mean)( .*)?:?|all( sites)?", re.I)
_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "nan", "null", "none", "missing"}
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_LOOKED_AT = 4  # a summary's label is in one of the first columns


def without_summaries(table: Table, site_column: int | None = None) -> Table:
    """Drop the rows of totals and averages, and lines of text under the table."""
    times = [at for at, text in enumerate(table.header) if words(text) & TIME_WORDS]
    labels = [at for at in range(min(_LOOKED_AT, len(table.header))) if at != site_column]
    dropped = np.zeros(len(table.rows), dtype=bool)
    timed = np.zeros_like(dropped)
    for column in times:
        timed |= [any(map(str.isdigit, cell)) for cell in table.texts(column)]
    for column in {*labels, *times}:
        # A note on an hour may say "total outage". The hour still has its time.
        is_note = timed & (column not in times and column > 0)
        dropped |= _matching(table, column, _SUMMARY.search) & ~is_note
    if site_column is not None:
        dropped |= _matching(table, site_column, _WHOLE_SUMMARY.fullmatch)
    for at in reversed(range(len(table.rows))):
        filled = [cell for cell in table.rows[at] if cell]
        if len(filled) == 1 and re.match(r"[^\W\d]{3}|\*", filled[0]) and not _is_gap(filled[0]):
            dropped[at] = True
        elif not dropped[at]:
            break
    if dropped.all():
        raise ValueError(f"{table.source} has no rows of readings. Give one row for each hour.")
    return table.take(np.flatnonzero(~dropped).tolist()) if dropped.any() else table


def readings(table: Table, column: int, *, gaps: bool) -> np.ndarray:
    """A column's numbers, with yes as 1 and no as 0. With `gaps`, a missing one is NaN."""
    cells = table.texts(column)
    odd = {cell for cell in set(cells) if not cell[-1:].isdigit()}
    spelled = {cell: _FLAGS.get(cell.casefold(), cell) for cell in odd}
    spelled |= {cell: "" for cell in odd if gaps and _is_gap(cell)}
    cells = [spelled.get(cell, cell) for cell in cells]
    return table.numbers(column, blank=np.nan if gaps else None, cells=cells)


def without_column_sums(table: Table, column: int) -> Table:
    """Drop a last row that has no label, but is the sum of `column` over all the others."""
    values = np.nan_to_num(readings(table, column, gaps=True))
    if len(values) > 5 and values[-1] > 0 and np.isclose(values[-1], values[:-1].sum(), 1e-3):
        return replace(table, rows=table.rows[:-1], lines=table.lines[:-1])
    return table


def _is_gap(cell: str) -> bool:
    return cell.casefold() in _MISSING or cell.startswith("#")  # a spreadsheet's errors


def _matching(table: Table, column: int, match: Callable[[str], object]) -> np.ndarray:
    cells = table.texts(column)
    found = {cell for cell in set(cells) if match(cell.replace("_", " "))}
    return np.array([cell in found for cell in cells], dtype=bool)
