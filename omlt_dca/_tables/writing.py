"""Write a table that a spreadsheet will not run."""

import csv
import os
from collections.abc import Iterable, Sequence

from omlt_dca._support import whole_file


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
