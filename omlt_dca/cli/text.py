"""Tables and money as the commands print them."""

from typing import Any


def aligned(rows: list[list[Any]]) -> list[str]:
    cells = [
        [cell if isinstance(cell, str) else "-" if cell is None else f"{cell:,.2f}" for cell in row]
        for row in rows
    ]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells]


def dollars(amount: float) -> str:
    return f"{'-' * (amount < 0)}${abs(amount):,.2f}"
