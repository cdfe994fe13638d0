"""Which columns of a history hold the sites' loads, their prices and the charge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from omlt_dca._tables import Table
from omlt_dca.datacenter.records.columns import (
    Heading,
    check_used,
    name_key,
    named_column,
    words,
)
from omlt_dca.datacenter.records.rows import readings

# Headings of the column that says which site a row is of, the likeliest first.
_SITE_WORDS = (
    *("site", "datacenter", "dc", "facility", "campus", "location", "center", "centre"),
    *("name", "bus", "node", "pnode", "zone", "region", "meter"),
)
_COLUMN_WORDS = {*_SITE_WORDS, "data", "id", "code", "number", "no", "pricing"}
_NAME_THEM = "or name the sites' columns with --sites"
_DWARFS = 25  # times all the other sites together: more like a whole system's load


@dataclass(frozen=True)
class Layout:
    """Columns, one for each site or none. `charges` may also be the one column of the total.

    A long table has a row for each site and hour, and names the site in `site_column`. Its lists
    have one column, which serves all sites.
    """

    loads: list[Heading]
    prices: list[Heading]
    charges: list[Heading]
    site_column: int | None = None


def long_layout(table: Table, found: list[Heading]) -> Layout | None:
    def rank(heading: Heading) -> int:
        text = words(table.header[heading.column])
        return next((at for at, word in enumerate(_SITE_WORDS) if word in text), len(_SITE_WORDS))

    def plain(kind: str) -> list[Heading]:
        unnamed = (each for each in found if not each.key or each.key in _SITE_WORDS)
        return [replace(each, site="") for each in unnamed if each.kind == kind]

    # "Site" says which site a row is of, but "Site 1" is one.
    names = [each for each in found if each.kind in ("other", "label")]
    names = [each for each in names if words(table.header[each.column]) <= _COLUMN_WORDS]
    names = [each for each in names if rank(each) < len(_SITE_WORDS)]
    if not (names and plain("load")):
        return None
    layout = Layout(plain("load"), plain("price"), plain("charge"), min(names, key=rank).column)
    if not layout.prices and not layout.charges:
        raise _needs(table)
    check_used(table, [*layout.loads, *layout.prices, *layout.charges])
    return layout


def wide_layout(table: Table, found: list[Heading], named: Sequence[str] | None) -> Layout:
    money = [each for each in found if each.kind in ("price", "charge")]
    sites = (
        _guessed_sites(table, found, money) if named is None else _named_sites(table, found, named)
    )
    if not sites or not money:
        raise _needs(table)
    keys = {site.key for site in sites}
    prices = _per_site(table, sites, [each for each in money if each.kind == "price"])
    columns = [each for each in money if each.kind == "charge"]
    # One charge that names no site is the total, whatever else it is called.
    totals = [each for each in columns if not each.site]
    totals = totals or [each for each in columns if each.key not in keys and not each.worldly]
    charges = [replace(each, site="") for each in totals] or _per_site(table, sites, columns)
    if len(totals) > 1:
        charges = _per_site(table, sites, columns) or ([] if prices else charges)
    for each in money if (prices or not charges) and named is None else ():
        if each.kind == "price" and each.site and each.key not in keys and not each.worldly:
            raise ValueError(
                f"{table.place(None, each.column)}: no column gives this site's MW. "
                f"Add one, spell the site as its MW column does, {_NAME_THEM}."
            )
    if not prices and not charges:
        raise ValueError(
            f"{table.place(None, money[0].column)}: one price for all sites says nothing "
            "about where to run. Give a price for each site, or the charge."
        )
    check_used(table, [*sites, *prices, *charges])
    return Layout(sites, prices, charges)


def _guessed_sites(table: Table, found: list[Heading], money: list[Heading]) -> list[Heading]:
    priced = {each.key for each in money if each.site}
    named = [each for each in found if each.site and each.kind in ("load", "other")]
    sites = [each for each in named if each.kind == "load"]
    sites = [each for each in sites if each.key in priced or not each.worldly]
    taken = {each.key for each in sites}
    bare = [each for each in named if each.kind == "other" and each.key not in taken]
    bare = [each for each in bare if not each.worldly and table.is_numeric(each.column)]
    sites += [each for each in bare if each.key in priced] or ([] if sites else bare)
    sites = sorted((replace(each, kind="load") for each in sites), key=lambda each: each.column)
    return _without_sum(table, sites, priced) if len(sites) > 2 else sites


def _without_sum(table: Table, sites: list[Heading], priced: set[str]) -> list[Heading]:
    """A sum under any name is told by its numbers. So is a column that is out of all proportion."""
    check_used(table, sites)
    loads = np.column_stack([readings(table, site.column, gaps=True) for site in sites])
    loads = loads[np.isfinite(loads).all(axis=1)]
    others = loads.sum(axis=1, keepdims=True) - loads
    for at, site in enumerate(sites):
        if site.key in priced or not others[:, at].any():
            continue
        if len(loads) > 1 and np.allclose(loads[:, at], others[:, at], rtol=2e-3, atol=0):
            return sites[:at] + sites[at + 1 :]
        if loads[:, at].min() > _DWARFS * others[:, at].max():
            raise ValueError(
                f"{table.place(None, site.column)}: this is far more than all other sites "
                f"together, so it may not be one. Give it to --context, {_NAME_THEM}."
            )
    return sites


def _named_sites(table: Table, found: list[Heading], named: Sequence[str]) -> list[Heading]:
    """A name is a site's, as in "North", or its column's whole heading."""
    sites = []
    for name in named:
        matches = [each for each in found if each.kind == "load" and each.key == name_key(name)]
        column = matches[0].column if len(matches) == 1 else named_column(table, name)
        site = Heading.parse(column, table.header[column]).site or name
        sites.append(Heading(column, "load", site))
    return sites


def _per_site(table: Table, sites: list[Heading], columns: list[Heading]) -> list[Heading]:
    """The columns that name a site, in the sites' order."""
    keys = [site.key for site in sites]
    columns = [each for each in columns if each.key in keys]
    check_used(table, columns)
    named = {each.key: each for each in columns}
    for site in sites:
        if named and site.key not in named:
            kind = columns[0].kind
            raise ValueError(
                f"{table.place(None, site.column)}: this site has no {kind} column, as the others "
                f"do. Add '{kind}_{site.site}', {_NAME_THEM}."
            )
    return [named[key] for key in keys] if named else []


def _needs(table: Table) -> ValueError:
    return ValueError(
        f"{table.source}, line {table.header_line}: the header needs a column of MW for each site, "
        "as in 'mw_north', and either 'charge' or a price for each site, as in 'price_north'. "
        "A long table has the columns 'site', 'mw', and 'price' or 'charge'."
    )
