"""Read the inputs' bounds from a table with one row for each input."""

import re

import numpy as np

from omlt_dca._tables import Table, read_table
from omlt_dca.network.graph import Array

_WORDS = {
    "lower": {"lower", "low", "lo", "lb", "min", "minimum"},
    "upper": {"upper", "high", "hi", "ub", "max", "maximum"},
}
_INDEX_NAMES = {"", "input", "index", "i", "x"}
_INDEX = re.compile(r"(x_?)?(\d{1,9})(?:[.,]0*)?", re.ASCII | re.IGNORECASE)


def read_bounds(path: str, size: int, decimal: str | None = None) -> tuple[Array, Array]:
    """Rows are in the inputs' order, unless a column numbers them. An open side is "inf"."""
    table = read_table(path, is_header=_is_header, decimal=decimal)
    columns = [_column(table, side) for side in _WORDS]
    lower, upper = (table.numbers(column, infinite=True) for column in columns)
    if len(lower) != size:
        raise ValueError(
            f"{path} has {len(lower)} row(s), on lines {table.lines[0]} to {table.lines[-1]}, and "
            f"the network has {size} input(s). Give one row for each input."
        )
    for row in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)).tolist():
        raise ValueError(
            f"{table.place(row, columns[0])}: no value lies between {lower[row]:g} and "
            f"{upper[row]:g}. Give lower <= upper."
        )
    order = _order(table, columns)
    return lower[order], upper[order]


def _names(cell: str, side: str) -> bool:
    return bool(_WORDS[side] & set(re.findall("[a-z]+", cell.lower().replace("bound", " "))))


def _is_header(cells: list[str]) -> bool:
    sides = {tuple(_names(cell, side) for side in _WORDS) for cell in cells}
    return {(True, False), (False, True)} <= sides


def _column(table: Table, side: str) -> int:
    if table.header == ["", ""]:
        return list(_WORDS).index(side)
    found = [k for k, cell in enumerate(table.header) if _names(cell, side)]
    if len(found) != 1 or not _is_header(table.header):
        raise ValueError(
            f"{table.source}, line {table.header_line}: the header must name one column 'lower' "
            "and one 'upper'. Rename the columns, or add that header."
        )
    return found[0]


def _order(table: Table, bounds: list[int]) -> Array:
    """The rows by input. A column that is named for them counts before a data frame's index."""
    count = len(table.rows)
    others = [k for k in range(len(table.header)) if k not in bounds]
    for column in sorted(others, key=lambda k: not table.header[k]):
        found = [match for cell in table.texts(column) if (match := _INDEX.fullmatch(cell))]
        if not found or not (table.header[column].lower() in _INDEX_NAMES or found[0][1]):
            continue
        numbers = [int(match[2]) for match in found]
        if sorted(numbers) not in (list(range(count)), list(range(1, count + 1))):
            raise ValueError(
                f"{table.place(None, column)}: the inputs' numbers repeat or leave a gap. "
                f"Number them 0 to {count - 1}."
            )
        return np.argsort(numbers)
    return np.arange(count)
