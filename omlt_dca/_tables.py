"""Read delimited tables as people and spreadsheets save them, and write tables that stay text.

A messy file gives the same numbers as a clean one, or an error that names the line and column.
"""

import codecs
import csv
import gzip
import io
import math
import os
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from omlt_dca._support import whole_file

MAX_TABLE_BYTES = 20_000_000  # cells cost about 30 times their size in memory
MAX_COLUMNS = 2_000
_SNIFFED_ROWS = 200  # enough to get past any title

# In order of preference: "1,5;2,5" splits into as many numbers at commas as at semicolons.
_DELIMITERS = "\t;|, "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CURRENCY = "$\u20ac\u00a3\u00a5"
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
_PLAIN = re.compile(r"-?\d+\.(?:\d{1,2}|\d{4,})", re.ASCII)  # most cells; no thousands here
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Table:
    """Stripped cells under a header. Every row is as wide as the header.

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
        return [row[column] for row in self.rows]

    def numbers(
        self, column: int, *, blank: float | None = None, infinite: bool = False
    ) -> np.ndarray:
        """A column as floats. Empty cells become `blank`, or are errors if that is None."""
        readings = [_readings(cell) for cell in self.texts(column)]
        marks = self._marks(readings)
        values = np.empty(len(readings))
        for row, reading in enumerate(readings):
            cell = self.rows[row][column]
            if not cell and blank is not None:
                values[row] = blank
                continue
            meanings = {value for mark, value in reading.items() if mark in marks}
            if len(meanings) != 1:
                raise ValueError(f"{self.place(row, column)}: {_complaint(cell, reading, marks)}")
            values[row] = meanings.pop()
            if not infinite and math.isinf(values[row]):
                raise ValueError(f"{self.place(row, column)}: {cell[:40]!r} must be finite.")
        return values

    def _marks(self, readings: list[dict[str, float]]) -> set[str]:
        """The decimal marks that a column may be using: by its own cells, else by the table's."""
        if self.decimal:
            return {self.decimal}
        votes = _votes(readings)
        if votes:
            return {votes.most_common(1)[0][0]}
        if all(len(set(reading.values())) < 2 for reading in readings):
            return {".", ","}
        if len(self._table_votes) == 1:
            return set(self._table_votes)
        commas = any("," in cell for row in self.rows for cell in row if _readings(cell))
        return {"."} if self.delimiter != ";" and not commas else {".", ","}

    @cached_property
    def _table_votes(self) -> Counter[str]:
        return _votes(_readings(cell) for row in self.rows for cell in row)


def read_table(
    path: str | os.PathLike[str],
    *,
    is_header: Callable[[list[str]], bool] | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a table, whatever its encoding, delimiter, title and empty rows.

    The header is the last row that `is_header` accepts before the numbers begin; by default, the
    last full row of text. `decimal` settles cells such as "1,234" where the file does not.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    text = read_text(path, MAX_TABLE_BYTES)
    delimiter = max(_DELIMITERS, key=lambda each: _count_numbers(text, each))
    records = list(_records(text, delimiter, str(path)))
    if not records:
        raise ValueError(f"{path} is empty. It needs a header and rows of numbers.")
    for line, cells in records:
        if len(cells) > MAX_COLUMNS:
            raise ValueError(
                f"{path}, line {line}: over the limit of {MAX_COLUMNS} columns. Delete some."
            )
    at = _find_header([cells for _, cells in records[:_SNIFFED_ROWS]], is_header)
    header_line, header = records[at] if at is not None else (records[0][0], [])
    body = records if at is None else records[at + 1 :]
    body = [(line, cells) for line, cells in body if cells != header and not _is_comment(cells)]
    if not body:
        raise ValueError(f"{path} has no rows under its header on line {header_line}.")
    header = header or [""] * len(body[0][1])
    rows = [_fit(cells, len(header), f"{path}, line {line}") for line, cells in body]
    lines = [line for line, _ in body]
    return Table(str(path), header, header_line, rows, lines, delimiter, decimal)


def write_table(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a CSV file whole. Text that a spreadsheet would evaluate gets a leading apostrophe."""
    with whole_file(path) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        for row in (header, *rows):
            writer.writerow(
                f"'{cell}" if isinstance(cell, str) and cell and not cell[0].isalpha() else cell
                for cell in row
            )


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """A text file of at most `limit` bytes once unzipped, in any encoding, with plain line ends."""
    with Path(path).open("rb") as stream:
        try:
            packed = stream.peek(2).startswith(b"\x1f\x8b")
            data = (gzip.open(stream) if packed else stream).read(limit + 1)  # noqa: SIM115
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise ValueError(
                f"{path} is a truncated or damaged gzip file. Copy it again."
            ) from None
    if len(data) > limit:
        raise ValueError(f"{path} is over the limit of {limit // 10**6} MB. Give a smaller file.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive. Save it as text, such as CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as text in UTF-8.")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r\r\r" not in text else text.replace("\r", "\n")


def _records(text: str, delimiter: str, source: str) -> Iterable[tuple[int, list[str]]]:
    """The rows that are not empty, each with its first line, cut just past the most columns."""
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            stripped = [cell.strip().removeprefix("'") for cell in cells[: MAX_COLUMNS + 1]]
            if any(stripped) or len(stripped) > MAX_COLUMNS:
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, line {line}: {error}. Check the line's quotes.") from error


def _count_numbers(text: str, delimiter: str) -> int:
    try:
        rows = [cells for _, cells in islice(_records(text, delimiter, ""), _SNIFFED_ROWS)]
    except ValueError:
        return -1
    split = [cells for cells in rows if len(cells) > 1]
    # Spaces also part the words of titles and names, so they must leave nothing but numbers.
    if delimiter == " ":
        split = [cells for cells in split if all(_readings(cell) for cell in cells[1:])]
        split = [cells for cells in split if not any(cell[-1:] in ",;" for cell in cells)]
    return sum(bool(_readings(cell)) for cells in split for cell in cells)


def _find_header(
    rows: list[list[str]], is_header: Callable[[list[str]], bool] | None
) -> int | None:
    filled = [sum(map(bool, cells)) for cells in rows]
    numeric = [any(map(_readings, cells)) for cells in rows]
    widths = Counter(width for width, number in zip(filled, numeric, strict=True) if number)
    usual = max(widths, key=lambda width: (widths[width], width), default=max(filled))
    accepted, fallback = None, None
    for at, cells in enumerate(rows):
        if is_header is not None and is_header(cells):
            if accepted is None or filled[at] >= min(usual, filled[accepted]):
                accepted = at
        elif numeric[at]:
            under_header = fallback is not None and filled[fallback] >= usual
            if accepted is not None or under_header or filled[at] >= usual:
                break
        elif filled[at] >= max(usual - 1, min(usual, 2)):
            fallback = at  # a data frame's index column has no name, hence one cell less
    return fallback if accepted is None else accepted


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's "#N/A" is a missing value, not a comment."""
    return re.match(r"#(\s|$)", cells[0]) is not None


def _fit(cells: list[str], width: int, place: str) -> list[str]:
    if any(cells[width:]):
        raise ValueError(
            f"{place}, column {width + 1}: the row has more cells than the header's {width}. "
            "Name every column, and quote numbers that contain the delimiter."
        )
    return cells[:width] + [""] * (width - len(cells))


def _readings(cell: str) -> dict[str, float]:
    """What a cell means under each decimal mark that makes it a number."""
    if _PLAIN.fullmatch(cell):
        return {".": float(cell)}
    text = cell.translate(_LOOKALIKES).strip(_CURRENCY + " ")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    if text.startswith("-"):
        text = "-" + text[1:].strip(_CURRENCY + " ")
    found = {}
    for mark, group in (".,", ",."):
        if _NUMBER[mark].fullmatch(text):
            digits = text.replace(group, "").replace(" ", "").replace("'", "")
            found[mark] = float(digits.replace(mark, "."))
    return found


def _votes(readings: Iterable[dict[str, float]]) -> Counter[str]:
    return Counter(next(iter(reading)) for reading in readings if len(reading) == 1)


def _complaint(cell: str, reading: dict[str, float], marks: set[str]) -> str:
    if not cell:
        return "the cell is empty. Fill it in, or delete the row."
    if not reading:
        return f"{cell[:40]!r} is not a number. Correct it, or delete the row."
    if len(marks) == 1:
        return f"{cell[:40]!r} does not use the decimal mark {min(marks)!r}. Use one mark only."
    return (
        f"{cell[:40]!r} could mean {reading['.']:g} or {reading[',']:g}. "
        "Save the file with decimal points and no thousands separators, or name the decimal mark."
    )
