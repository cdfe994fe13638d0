"""Read objectives and rows as people type them:  2*y0 - y1,  or  sum(x) <= 4."""

import math
import re

from omlt_dca.verify.linear_forms import Linear, weighted_sum

Sizes = dict[str, int]  # how many elements "X" and "Y" have
Row = tuple[float, Linear, float]  # lower <= form <= upper

_TERM = re.compile(
    r"(?P<sign>[+-])? ?(?P<number>(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)?(?P<times> ?\*)? ?"
    r"(?:sum\( ?(?P<all>[xy]) ?\)|(?P<side>[xy])(?:_?(?P<at>\d{1,9})|\[(?P<within>\d{1,9})\]))? ?",
    re.ASCII | re.IGNORECASE,
)
_RELATION = re.compile(r"(<=|>=|==?)")
_RANGES = {"<=": (-math.inf, 0.0), ">=": (0.0, math.inf), "=": (0.0, 0.0), "==": (0.0, 0.0)}


def read_objective(text: str, sizes: Sizes) -> Linear:
    return _usable(_sum(text, sizes, text), text)


def read_rows(text: str, sizes: Sizes) -> list[Row]:
    """One row for each relation, so that  0 <= y0 <= 1  makes two."""
    pieces = _RELATION.split(text)
    if len(pieces) == 1:
        raise ValueError(f"The row {text!r} has no <=, >= or =. Write it like 'x0 + x1 <= 1'.")
    sides, rows = [_sum(piece, sizes, text) for piece in pieces[::2]], []
    for left, relation, right in zip(sides, pieces[1::2], sides[1:], strict=False):
        lower, upper = _RANGES[relation]
        rows.append((lower, _usable(weighted_sum([(1, left), (-1, right)]), text), upper))
    return rows


def _sum(piece: str, sizes: Sizes, whole: str) -> Linear:
    text, at = " ".join(piece.replace("\u2212", "-").split()), 0
    terms: list[tuple[float, Linear]] = []
    while at < len(text) or not terms:
        term = _TERM.match(text, at)
        if term is None or not _complete(term) or (terms and not term["sign"]):
            raise ValueError(
                f"Cannot read {whole!r} at {text[at:][:20]!r}. Write a sum such as "
                "'2*y0 - 0.5*x3 + sum(y)': x is an input and y an output, counted from 0."
            )
        factor = float((term["sign"] or "") + (term["number"] or "1"))
        terms.append((factor, _named(term, sizes, whole)))
        at = term.end()
    return weighted_sum(terms)


def _complete(term: re.Match[str]) -> bool:
    parts = term["number"], term["all"] or term["side"]
    return all(parts) if term["times"] else any(parts)


def _named(term: re.Match[str], sizes: Sizes, whole: str) -> Linear:
    side = (term["all"] or term["side"] or "").upper()
    if not side:
        return Linear({}, 1.0)
    if term["all"]:
        return Linear({(side, k): 1.0 for k in range(sizes[side])})
    position, letter = int(term["at"] or term["within"]), side.lower()
    if position >= sizes[side]:
        raise ValueError(
            f"{whole!r} names {letter}{position}, which the network lacks. "
            f"Use {letter}0 to {letter}{sizes[side] - 1}."
        )
    return Linear({(side, position): 1.0})


def _usable(form: Linear, text: str) -> Linear:
    if not form.finite:
        raise ValueError(f"{text!r} has a number too large for float64. Use a smaller one.")
    if not form.weights:
        raise ValueError(f"{text!r} depends on no input or output. Name one, such as y0.")
    return form
