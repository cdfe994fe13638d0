"""Find a table's header among the titles above it and the units below it."""

import re
from collections import Counter
from collections.abc import Callable

from omlt_dca._tables.numbers import meanings
from omlt_dca._tables.text import SNIFFED_ROWS, Record

HeaderTest = Callable[[list[str]], bool]

_UNIT = re.compile(
    r"[(\[].*[)\]]|[kMG]Wh?|[kmg]wh?|[$\u20ac\u00a3%]|USD|EUR|GBP|CHF|CAD|AUD|UTC|hh:mm|\u00b0[CF]"
    r"|(?i:[a-z$\u20ac\u00a3]{1,5} ?/ ?([kmg]wh|mmbtu|s|h))"
)
_QUANTITY = re.compile(r"(load|price|lmp|cost|charge)( ?[(\[].*)?", re.IGNORECASE)


def with_units_merged(records: list[Record]) -> list[Record]:
    """Join a row of units to the row of names above it: "North" over "MW" is "North (MW)"."""
    for at in range(1, min(len(records), SNIFFED_ROWS)):
        (line, names), (_, units) = records[at - 1], records[at]
        if not (_are_units(units) and sum(map(bool, names)) > 1) or any(map(meanings, names)):
            continue
        names = names + [""] * (len(units) - len(names))
        spanning = ""  # a merged cell leaves its name in its first column only
        for column, unit in enumerate(units):
            spanning = names[column] or spanning
            if unit.strip("-()[] "):
                bracketed = unit if unit[-1] in ")]" else f"({unit})"
                names[column] = f"{spanning} {bracketed}" if spanning else unit
        return [*records[: at - 1], (line, names), *records[at + 1 :]]
    return records


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-")]
    repeats = len(set(filled)) < len(filled)  # as in Load, Price, Load, Price
    units = [
        cell for cell in filled if _UNIT.fullmatch(cell) or (repeats and _QUANTITY.fullmatch(cell))
    ]
    return 2 * len(units) > len(filled) and not any(map(meanings, filled))


def find_header(rows: list[list[str]], is_header: HeaderTest | None) -> int | None:
    filled = [sum(map(bool, cells)) for cells in rows]
    numeric = [any(map(meanings, cells)) for cells in rows]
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
