"""What a cell means as a number, under each decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable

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


def meanings(cell: str) -> dict[str, float]:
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


def mark_votes(readings: Iterable[dict[str, float]]) -> Counter[str]:
    return Counter(next(iter(reading)) for reading in readings if len(reading) == 1)


def complaint(cell: str, reading: dict[str, float], marks: set[str]) -> str:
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
