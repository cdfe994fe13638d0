"""What a column of a user's table holds, judged by the words of its heading."""

import re
import unicodedata
from dataclasses import dataclass, replace

from omlt_dca._tables import Table

# The first kind with a word in the heading wins, so "price ($/MWh)" is no load.
_KINDS = {
    "background": {"background"},
    "price": {"price", "prices", "lmp"},
    "charge": {"charge", "charges", "cost", "costs"},
    "load": {"mw", "mwh", "load", "loads", "demand", "total"},
}
_UNITS = {"usd", "eur", "gbp", "dollars", "per"}
_FILLER = _UNITS.union(*_KINDS.values())
_OTHER_UNITS = {"kw", "kwh", "gw", "gwh", "cents"}
_LABELS = {"time", "timestamp", "date", "datetime", "hour", "day", "month", "year", "period"}
_LABELS |= {"interval", "index", "id", "row", "sample", "unnamed", "note", "notes", "comment"}
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|average|mean)\s*:?", re.IGNORECASE)
_WORD = re.compile(r"[^\W_]+")


@dataclass(frozen=True)
class Heading:
    """`kind` is one of `_KINDS`, "label" or "other". `site` is what is left of the heading."""

    column: int
    kind: str
    site: str

    @classmethod
    def parse(cls, column: int, text: str) -> "Heading":
        text = unicodedata.normalize("NFKC", text)  # full-width brackets and letters
        words = _words(text)
        kind = next((kind for kind, signs in _KINDS.items() if words & signs), "other")
        if kind == "other" and (not words or words & _LABELS):
            return cls(column, "label", "")
        rest = _WORD.sub(lambda word: "" if word[0].casefold() in _FILLER else word[0], text)
        rest = re.sub(r"[(\[][^\w(\[]*[)\]]", "", rest).strip(" _:/\n")
        return cls(column, kind, rest if _WORD.search(rest) and kind != "background" else "")

    @property
    def key(self) -> str:
        return site_key(self.site)


def site_key(name: str) -> str:
    """Names match whatever their letter case, spaces and punctuation."""
    return "".join(_WORD.findall(name.casefold()))


def headings(table: Table) -> list[Heading]:
    """The table's headings, once each is known to be in our units and to occur once."""
    found = [Heading.parse(column, text) for column, text in enumerate(table.header)]
    seen = set()
    for heading in found:
        place = table.place(None, heading.column)
        if _words(table.header[heading.column]) & _OTHER_UNITS:
            raise ValueError(f"{place}: convert this column to MW, or to money per MWh.")
        if heading.kind != "label" and (heading.kind, heading.key) in seen:
            raise ValueError(f"{place}: an earlier column means the same. Rename or delete one.")
        seen.add((heading.kind, heading.key))
    return found


def without_summaries(table: Table) -> Table:
    """Drop rows that a spreadsheet labels "Total" or "Average": they are not hours."""
    kept = [at for at, row in enumerate(table.rows) if not _SUMMARY.fullmatch(row[0])]
    if not kept:
        raise ValueError(f"{table.source} has only summary rows. Give one row for each hour.")
    return replace(
        table, rows=[table.rows[at] for at in kept], lines=[table.lines[at] for at in kept]
    )


def _words(text: str) -> set[str]:
    return set(_WORD.findall(unicodedata.normalize("NFKC", text).casefold()))
