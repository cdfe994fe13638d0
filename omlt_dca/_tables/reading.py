"""From a text file or a workbook to a table, within limits on its size."""

import os
import re
from collections.abc import Iterable
from itertools import chain, islice

from omlt_dca._tables.header import HeaderTest, find_header, with_units_merged
from omlt_dca._tables.table import Table
from omlt_dca._tables.text import (
    MAX_COLUMNS,
    SNIFFED_ROWS,
    Record,
    find_delimiter,
    read_text,
    text_records,
)
from omlt_dca._tables.workbook import is_workbook, open_sheets

MAX_TABLE_BYTES = 20_000_000
MAX_ROWS = 1_000_000
MAX_CELLS = 5_000_000  # each takes about 70 bytes of memory


def read_table(
    path: str | os.PathLike[str],
    *,
    is_header: HeaderTest | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    max_bytes: int = MAX_TABLE_BYTES,
    max_rows: tuple[int, str] = (MAX_ROWS, "Give a shorter table."),
) -> Table:
    """Read a table, whatever its encoding, delimiter, title and empty rows.

    The header is the last row that `is_header` accepts before the numbers begin; by default, the
    last full row of text. `decimal` settles cells such as "1,234" where the file does not.
    `max_rows` is a limit, and the remedy for a table that is over it.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if is_workbook(path):
        with open_sheets(path, max_bytes) as sheets:
            rows = _chosen_sheet(str(path), dict(sheets), sheet, is_header)
            records, delimiter = _bounded(str(path), rows, *max_rows), "\t"
    else:
        text = read_text(path, max_bytes)
        delimiter = find_delimiter(text)
        records = _bounded(str(path), text_records(text, delimiter, str(path)), *max_rows)
    if not records:
        raise ValueError(f"{path} is empty. It needs a header and rows of numbers.")
    records, written = with_units_merged(records), records
    at = find_header([cells for _, cells in records[:SNIFFED_ROWS]], is_header)
    header_line, header = records[at] if at is not None else (records[0][0], [])
    body = records if at is None else records[at + 1 :]
    # A header may come again on each page of a report.
    headers = [] if at is None else written[at : at + 1 + len(written) - len(records)]
    repeated = [_trimmed(cells) for _, cells in headers]
    body = [(line, _trimmed(cells)) for line, cells in body if not _is_comment(cells)]
    body = [(line, cells) for line, cells in body if cells not in repeated]
    if not body:
        raise ValueError(f"{path} has no rows under its header on line {header_line}.")
    header = header or [""] * len(next(cells for line, cells in records if line == body[0][0]))
    header = header[: max(len(_trimmed(header)), *(len(cells) for _, cells in body))]
    for line, cells in body:
        if len(cells) > len(header):
            raise ValueError(
                f"{path}, line {line}, column {len(header) + 1}: the row has more cells than the "
                f"header's {len(header)}. Name every column, and quote numbers that contain the "
                "delimiter."
            )
    lines, cells_by_row = [line for line, _ in body], [cells for _, cells in body]
    return Table(str(path), header, header_line, cells_by_row, lines, delimiter, decimal)


def _chosen_sheet(
    source: str, sheets: dict[str, Iterable[Record]], name: str | None, is_header: HeaderTest | None
) -> Iterable[Record]:
    """The sheet that is named, or the only one that has a header."""
    if name is not None and name not in sheets:
        raise ValueError(f"{source} has no sheet {name!r}. Choose among {', '.join(sheets)}.")
    if name is not None:
        return sheets[name]
    heads = {title: list(islice(rows, SNIFFED_ROWS)) for title, rows in sheets.items()}
    filled = [title for title, head in heads.items() if head]
    headed = [
        title
        for title in filled
        if is_header and any(is_header(cells) for _, cells in with_units_merged(heads[title]))
    ]
    if len(found := headed or filled) > 1:
        raise ValueError(
            f"{source} has tables in the sheets {', '.join(found)}. "
            "Keep one, or choose it with --sheet where the command has that."
        )
    return chain(heads[found[0]], sheets[found[0]]) if found else []


def _bounded(source: str, rows: Iterable[Record], max_rows: int, remedy: str) -> list[Record]:
    """Stop at the first row over a limit, so that a huge file is refused at once."""
    records: list[Record] = []
    size = 0
    for line, cells in rows:
        size += len(cells)
        limits = [
            (len(cells) > MAX_COLUMNS, MAX_COLUMNS, "{} columns. Delete some."),
            (size > MAX_CELLS, MAX_CELLS, "{:,} cells. Delete the columns that are not needed."),
            (len(records) >= max_rows, max_rows, "{:,} rows. " + remedy),
        ]
        for over, limit, text in limits:
            if over:
                raise ValueError(f"{source}, line {line}: over the limit of {text.format(limit)}")
        records.append((line, cells))
    return records


def _trimmed(cells: list[str]) -> list[str]:
    if not cells or cells[-1]:
        return cells
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's "#N/A" is a missing value, not a comment. A row of dashes is a rule."""
    if len(cells) > 1 and cells[0][:1] in "-" and not "".join(cells).strip("-"):
        return True
    return re.match(r"#(\s|$)", cells[0]) is not None
