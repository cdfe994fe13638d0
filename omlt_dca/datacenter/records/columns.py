"""What a column of an operator's table holds, judged by the words of its heading."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from omlt_dca._tables import Table


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_PRICE = _set("price prices lmp lmps lbmp tariff")
_CHARGE = _set("charge charges cost costs bill spend")
_POWER = _set("mw mwh kw kwh gw gwh")
_LOAD = _set("load loads demand consumption")
_CURRENCIES = _set(
    "usd eur gbp chf cad aud nzd jpy cny inr sek nok dkk pln czk brl mxn zar sgd krw "
    "dollar dollars euro euros cents ct"
)
_SUMS = _set("total totals sum all sites overall combined aggregate fleet portfolio")
_FILLER = _PRICE | _CHARGE | _POWER | _LOAD | _CURRENCIES | _SUMS
_FILLER |= _set("per in of energy electricity power hourly metered actual")
_OTHER_UNITS = _set("kw kwh gw gwh cents ct")
TIME_WORDS = _set("time timestamp date datetime hour hours hr he period interval ts utc")
_LABELS = TIME_WORDS | _set("day month year index id row sample unnamed note notes comment")
# Forecasts and limits are never readings, even where they name a site.
_NOT_READINGS = _set(
    "forecast forecasts forecasted fcst predicted expected planned budget factor capacity limit "
    "max maximum min minimum peak cumulative ytd share percent pct ratio"
)
# These speak of the world. They are a site's name only if it has both MW and a price.
_CONDITIONS = _set(
    "emission emissions co2 carbon intensity pue temperature temp humidity system grid hub market "
    "iso zonal regional national net residual wind solar sun pv gas coal oil fuel renewable "
    "renewables generation utilisation utilization average avg mean"
)
_WORD = re.compile(r"[^\W_]+")
_CAMEL_CASE = re.compile(r"(?<=[a-z\d])(?=MWh?\b|LMP\b|Price|Load|Cost|Charge)")
_MONEY_SIGN = re.compile("[$\u20ac\u00a3\u00a5]")


@dataclass(frozen=True)
class Heading:
    """A column's `kind`, and the `site` that is left of its heading without the kind's words.

    The kinds are "load", "price", "charge", "background", "label" (a time or a note), "other"
    (nothing says what it is) and "unused". `worldly` marks a name like a condition's.
    """

    column: int
    kind: str
    site: str = ""
    worldly: bool = False

    @classmethod
    def parse(cls, column: int, text: str) -> "Heading":
        text = _CAMEL_CASE.sub(" ", unicodedata.normalize("NFKC", text))  # also full-width letters
        kind = _kind(text, found := words(text))
        if kind in ("label", "background", "unused"):
            return cls(column, kind)
        rest = _WORD.sub(lambda word: "" if word[0].casefold() in _FILLER else word[0], text)
        rest = re.sub(r"[(\[][^\w(\[]*[)\]]", "", _MONEY_SIGN.sub("", rest))
        rest = " ".join(rest.split()).strip(" _:/-.,")
        return cls(column, kind, rest if _WORD.search(rest) else "", bool(found & _CONDITIONS))

    @property
    def key(self) -> str:
        return name_key(self.site)


def _kind(text: str, found: set[str]) -> str:
    money = bool(found & (_CHARGE | _CURRENCIES) or _MONEY_SIGN.search(text))
    if "background" in found:
        return "background"
    if found & _NOT_READINGS or "%" in text:
        return "unused"
    if found & _PRICE or (money and found & _POWER):
        return "price"
    if money:
        return "charge"
    if found & _POWER and re.search(r"(/|\bper)\s*[kmg]wh", text, re.IGNORECASE):
        return "unused"  # something else for each MWh
    if found & (_POWER | _LOAD) or (found & _SUMS and found <= _FILLER):
        return "load"
    if found & _SUMS:
        return "unused"
    return "label" if not found or found & _LABELS else "other"


def words(text: str) -> set[str]:
    return set(_WORD.findall(unicodedata.normalize("NFKC", text).casefold()))


def name_key(name: str) -> str:
    """Names match whatever their letter case, spaces and punctuation."""
    return "".join(_WORD.findall(unicodedata.normalize("NFKC", name).casefold()))


def headings(table: Table, taken: Sequence[int] = ()) -> list[Heading]:
    """The headings of all columns but those that are `taken` for something else."""
    return [Heading.parse(at, text) for at, text in enumerate(table.header) if at not in taken]


def named_column(table: Table, name: str) -> int:
    """The column that the user means: by its heading, or by that without its unit."""
    spellings = (
        (table.header, name),
        (map(name_key, table.header), name_key(name)),
        ((name_key(_without_unit(text)) for text in table.header), name_key(_without_unit(name))),
    )
    for texts, wanted in spellings:
        found = [at for at, text in enumerate(texts) if text and text == wanted]
        if len(found) > 1:
            raise ValueError(
                f"{table.place(None, found[1])}: an earlier column is also called {name!r}. "
                "Rename or delete one."
            )
        if found:
            return found[0]
    listed = ", ".join(repr(text[:40]) for text in table.header[:20] if text)
    raise ValueError(
        f"{table.source}, line {table.header_line}: no column is called {name!r}. "
        f"Add it, or correct its name. The table has {listed or 'no header'}."
    )


def check_used(table: Table, used: Sequence[Heading]) -> None:
    """Columns that are read must be in our units, and mean different things."""
    seen = set()
    for heading in used:
        place = table.place(None, heading.column)
        if words(table.header[heading.column]) & _OTHER_UNITS and heading.kind != "background":
            raise ValueError(f"{place}: convert this column to MW, or to money per MWh.")
        if (heading.kind, heading.key) in seen:
            raise ValueError(f"{place}: an earlier column means the same. Rename or delete one.")
        seen.add((heading.kind, heading.key))


def is_energy(table: Table, column: int) -> bool:
    """MWh add up over the parts of an hour, where MW are averaged."""
    return "mwh" in words(table.header[column])


def left_out(table: Table, used: set[int]) -> tuple[str, ...]:
    return tuple(text for at, text in enumerate(table.header) if text and at not in used)


def _without_unit(text: str) -> str:
    return re.sub(r"[(\[][^(\[]*[)\]]\s*$", "", unicodedata.normalize("NFKC", text))
