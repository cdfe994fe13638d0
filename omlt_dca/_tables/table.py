"""A table's cells, and its columns as numbers."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from omlt_dca._tables.numbers import complaint, mark_votes, meanings


@dataclass(frozen=True)
class Table:
    """Stripped cells under a header. A row may be narrower: its other cells are empty.

    `lines` holds each row's line in the file. A file with no header has empty names.
    """

    source: str
    header: list[str]
    header_line: int
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    decimal: str | None = None

    def place(self, row: int | None, column: int) -> str:
        """Where a cell is, for an error. Row None is the header."""
        line = self.header_line if row is None else self.lines[row]
        name = f" ({self.header[column][:40]!r})" if self.header[column] else ""
        return f"{self.source}, line {line}, column {column + 1}{name}"

    def texts(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def take(self, rows: Iterable[int]) -> "Table":
        kept = list(rows)
        return replace(self, rows=[self.rows[k] for k in kept], lines=[self.lines[k] for k in kept])

    def is_numeric(self, column: int) -> bool:
        """Whether any of the column's first cells is a number."""
        return any(meanings(row[column]) for row in self.rows[:100] if column < len(row))

    def numbers(
        self,
        column: int,
        *,
        blank: float | None = None,
        infinite: bool = False,
        cells: list[str] | None = None,
    ) -> np.ndarray:
        """A column as floats. Empty cells become `blank`, or are errors if that is None.

        `cells` stand in for the column's own.
        """
        cells = self.texts(column) if cells is None else cells
        readings = [meanings(cell) for cell in cells]
        marks = self._marks(readings)
        values = np.empty(len(readings))
        for row, (cell, reading) in enumerate(zip(cells, readings, strict=True)):
            if not cell and blank is not None:
                values[row] = blank
                continue
            meant = {value for mark, value in reading.items() if mark in marks}
            if len(meant) != 1:
                raise ValueError(f"{self.place(row, column)}: {complaint(cell, reading, marks)}")
            values[row] = meant.pop()
            if not infinite and math.isinf(values[row]):
                raise ValueError(f"{self.place(row, column)}: {cell[:40]!r} must be finite.")
        return values

    def _marks(self, readings: list[dict[str, float]]) -> set[str]:
        """The decimal marks that a column may be using: by its own cells, else by the table's."""
        if self.decimal:
            return {self.decimal}
        votes = mark_votes(readings)
        if votes:
            return {votes.most_common(1)[0][0]}
        if all(len(set(reading.values())) < 2 for reading in readings):
            return {".", ","}
        if len(self._table_votes) == 1:
            return set(self._table_votes)
        return {"."} if self.delimiter != ";" and not self._has_commas else {".", ","}

    @cached_property
    def _has_commas(self) -> bool:
        return any(meanings(cell) for row in self.rows for cell in row if "," in cell)

    @cached_property
    def _table_votes(self) -> Counter[str]:
        return mark_votes(meanings(cell) for row in self.rows for cell in row)
