"""An ``.xlsx`` workbook's sheets as rows of text. openpyxl reads the file."""

import datetime
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omlt_dca._tables.text import MAX_COLUMNS, Record

_XML_FOR_EACH_BYTE = 4  # a sheet's XML may be this many times the limit on a text table
_LAST_ROW = 2**20  # Excel's


def is_workbook(path: str | os.PathLike[str]) -> bool:
    if not Path(path).is_file():  # a pipe can be read only once
        return False
    with Path(path).open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"


@contextmanager
def open_sheets(path: str | os.PathLike[str], limit: int) -> Iterator[dict[str, Iterator[Record]]]:
    """The rows of each visible sheet, by its name. A formula gives the value that was saved."""
    import openpyxl

    with Path(path).open("rb") as stream, warnings.catch_warnings(action="ignore"):
        with _refusing(path), zipfile.ZipFile(stream) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > _XML_FOR_EACH_BYTE * limit:
            raise ValueError(
                f"{path} unpacks to over the limit of {_XML_FOR_EACH_BYTE * limit // 10**6} MB. "
                "Give a smaller workbook."
            )
        with _refusing(path):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        yield {sheet.title: _sheet_records(sheet, path) for sheet in shown}


@contextmanager
def _refusing(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # those of zipfile, zlib, XML and openpyxl have no narrower base
        raise ValueError(
            f"{path} is damaged, or is not an .xlsx workbook. Save it again, or as CSV."
        ) from error


def _sheet_records(sheet: Any, path: str | os.PathLike[str]) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs state a wrong size
    with _refusing(path):
        for line, values in zip(range(1, _LAST_ROW + 1), sheet.values, strict=False):
            cells = [_text(value) for value in values[: MAX_COLUMNS + 1]]
            if any(cells):
                yield line, cells


def _text(value: object) -> str:
    if isinstance(value, float):  # a fourth decimal, since 1.234 could mean 1234
        return repr(value) + "0" * (repr(value)[-4:-3] == "." and "e" not in repr(value))
    if isinstance(value, datetime.timedelta):
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else str(value).strip()
