"""Read the inputs' bounds from a table with one row for each input."""

import re
from typing import NamedTuple

import numpy as np

from omlt_dca._tables import Table, read_table
from omlt_dca.network.graph import Array

_WORDS = {
    "lower": {"lower", "low", "lo", "lb", "min", "minimum"},
    "upper": {"upper", "high", "hi", "ub", "max", "maximum"},
}
# A heading that is made of these words alone, such as "Input no.", says that it numbers the inputs.
_INDEX_WORDS = {
    *("input", "inputs", "variable", "var", "feature", "dimension", "dim", "element", "x", "i"),
    *("index", "idx", "ix", "id", "key", "no", "nr", "num", "number", "position", "pos"),
}
# These head a quantity, which may run from 0 or 1 by chance.
_QUANTITY_WORDS = {
    *("start", "initial", "guess", "default", "nominal", "value", "mean", "scale", "step"),
    *("weight", "cost", "price", "priority", "rank", "group", "integer", "binary", "fixed"),
}
# 3, 3.0, x3, X_3, x[3], input 3
_INDEX = re.compile(r"(x|in|input)?[ _\[(]?(\d{1,9})(?:[.,]0*)?[])]?", re.ASCII | re.IGNORECASE)


class _Numbering(NamedTuple):
    """A column that holds each input's number once."""

    column: int
    order: Array  # the row of each input
    named: bool  # its heading or its cells say that these are the inputs' numbers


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
    """The rows by input. A column that is named for the inputs counts before any other."""
    count = len(table.rows)
    candidates = []
    for column in sorted(set(range(len(table.header))) - set(bounds)):
        found = [match for cell in table.texts(column) if (match := _INDEX.fullmatch(cell))]
        numbers = [int(match[2]) for match in found]
        words = set(re.findall(r"[^\W\d_]+", _split_camel_case(table.header[column]).lower()))
        complete = sorted(numbers) in (list(range(count)), list(range(1, count + 1)))
        named = bool(found and ((words and words <= _INDEX_WORDS) or found[0][1]))
        if named and not complete:
            raise ValueError(
                f"{table.place(None, column)}: the inputs' numbers repeat or leave a gap. "
                f"Number them 0 to {count - 1}, or remove the column."
            )
        if named or (complete and not words & _QUANTITY_WORDS):
            candidates.append(_Numbering(column, np.argsort(numbers), named))
    return _chosen(table, candidates, min(bounds))


def _chosen(table: Table, candidates: list[_Numbering], first_bound: int) -> Array:
    """Columns that only repeat the rows' order, as a data frame's index does, decide nothing."""
    as_written = np.arange(len(table.rows))
    candidates = [each for each in candidates if each.named] or candidates
    shuffled = [each for each in candidates if (each.order != as_written).any()]
    for each in shuffled:
        if (each.order != shuffled[0].order).any() or not (each.named or each.column < first_bound):
            raise ValueError(
                f"{table.place(None, each.column)}: it is unclear whether this column numbers the "
                "inputs. If so, call it 'input' and keep no other numbering. If not, remove it."
            )
    return shuffled[0].order if shuffled else as_written


def _split_camel_case(heading: str) -> str:
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", heading)
