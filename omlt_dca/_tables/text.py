"""A text file's rows, whatever its encoding and delimiter."""

import codecs
import csv
import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from omlt_dca._tables.numbers import meanings

Record = tuple[int, list[str]]  # a row's first line, and its cells

MAX_COLUMNS = 2_000
SNIFFED_ROWS = 200  # enough to get past any title
_SNIFFED_CHARACTERS = 200_000

# In order of preference: "1,5;2,5" splits into as many numbers at commas as at semicolons.
_DELIMITERS = "\t;|, "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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


def find_delimiter(text: str) -> str:
    """The one that splits the first rows into the most numbers."""
    return max(_DELIMITERS, key=lambda each: _count_numbers(text[:_SNIFFED_CHARACTERS], each))


def text_records(text: str, delimiter: str, source: str) -> Iterator[Record]:
    """The rows that are not empty, each with its first line, cut just past the most columns."""
    lines: Iterable[str] = (line[0] for line in re.finditer(r".*\n|.+", text))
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
        rows = [cells for _, cells in islice(text_records(text, delimiter, ""), SNIFFED_ROWS)]
    except ValueError:
        return -1
    split = [cells for cells in rows if len(cells) > 1]
    # Spaces also part the words of titles and names, so they must leave nothing but numbers.
    if delimiter == " ":
        split = [cells for cells in split if all(meanings(cell) for cell in cells[1:])]
        split = [cells for cells in split if not any(cell[-1:] in ",;" for cell in cells)]
    return sum(bool(meanings(cell)) for cells in split for cell in cells)
