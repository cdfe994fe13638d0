"""Past allocations with what they cost, and their CSV file."""

import os
from dataclasses import dataclass

import numpy as np

from omlt_dca._tables import Table, read_table, write_table
from omlt_dca.datacenter.records.columns import Heading, headings, without_summaries

_ROUNDED_CHARGE = 0.01  # the share by which rounded prices may miss a charge in the same row


@dataclass(frozen=True, eq=False)
class History:
    """One row an hour: MW per site, the total charge, and perhaps prices and the other load."""

    sites: tuple[str, ...]
    loads: np.ndarray
    charges: np.ndarray
    prices: np.ndarray | None = None
    background: np.ndarray | None = None

    def __post_init__(self) -> None:
        rows = len(self.charges)
        if self.loads.shape != (rows, len(self.sites)) or self.charges.ndim != 1:
            raise ValueError("A history needs one charge and one load per site in every row.")
        if not (np.isfinite(self.inputs).all() and np.isfinite(self.charges).all()):
            raise ValueError("A history's loads and charges must be finite. Drop the other rows.")

    @property
    def inputs(self) -> np.ndarray:
        """What a surrogate sees: the loads, then the background if there is one."""
        if self.background is None:
            return self.loads
        return np.column_stack([self.loads, self.background])

    def save(self, path: str | os.PathLike[str]) -> None:
        columns = {f"mw_{site}": self.loads[:, at] for at, site in enumerate(self.sites)}
        if self.background is not None:
            columns["background"] = self.background
        if self.prices is not None:
            columns |= {f"price_{site}": self.prices[:, at] for at, site in enumerate(self.sites)}
        columns["charge"] = self.charges
        write_table(path, list(columns), np.column_stack(list(columns.values())).tolist())


def read_history(path: str | os.PathLike[str], *, decimal: str | None = None) -> History:
    """Read a CSV file with MW per site, and the charge, a charge per site or a price per site."""
    table = without_summaries(read_table(path, is_header=_is_header, decimal=decimal))
    found = headings(table)
    money = [each for each in found if each.kind in ("price", "charge")]
    sites = [each for each in found if each.kind == "load" and each.site]
    sites = sites or [each for each in found if each.kind == "other"]
    if not sites or not money:
        raise ValueError(
            f"{path}, line {table.header_line}: the header needs a column of MW for each site, as "
            "in 'mw_north', and either 'charge' or a price for each site, as in 'price_north'."
        )
    loads = np.column_stack([table.numbers(site.column) for site in sites])
    if (loads < 0).any():
        row, at = np.argwhere(loads < 0)[0]
        raise ValueError(f"{table.place(row, sites[at].column)}: a load cannot be negative.")
    prices = _per_site(table, sites, [each for each in money if each.kind == "price"])
    background = [table.numbers(each.column) for each in found if each.kind == "background"]
    charges = _charges(table, sites, money, None if prices is None else prices * loads)
    return History(tuple(each.site for each in sites), loads, charges, prices, *background)


def _is_header(cells: list[str]) -> bool:
    kinds = [Heading.parse(0, cell).kind for cell in cells if any(map(str.isalpha, cell))]
    named = 2 * len(kinds) > sum(map(bool, cells))
    return named and len(kinds) > 1 and ("price" in kinds or "charge" in kinds)


def _per_site(table: Table, sites: list[Heading], columns: list[Heading]) -> np.ndarray | None:
    """Columns that name a site, in the sites' order."""
    named = {each.key: each.column for each in columns if each.site}
    for key in named.keys() - {site.key for site in sites}:
        raise ValueError(
            f"{table.place(None, named[key])}: no column gives this site's MW. "
            "Add one, or spell the site as its MW column does."
        )
    for site in sites:
        if named and site.key not in named:
            raise ValueError(
                f"{table.place(None, site.column)}: this site has no {columns[0].kind} column, "
                f"as the others do. Add '{columns[0].kind}_{site.site}'."
            )
    return np.column_stack([table.numbers(named[site.key]) for site in sites]) if named else None


def _charges(
    table: Table, sites: list[Heading], money: list[Heading], priced: np.ndarray | None
) -> np.ndarray:
    columns = [each for each in money if each.kind == "charge"]
    total = next((each.column for each in columns if not each.site), None)
    if total is None:
        parts = _per_site(table, sites, columns) if columns else priced
        if parts is None:
            raise ValueError(
                f"{table.place(None, money[0].column)}: one price for all sites says nothing "
                "about where to run. Give a price for each site, or the charge."
            )
        return parts.sum(axis=1)
    charges = table.numbers(total)
    if priced is not None:
        wrong = abs(priced.sum(axis=1) - charges) > _ROUNDED_CHARGE * (abs(priced).sum(axis=1) + 1)
        if wrong.any():
            raise ValueError(
                f"{table.place(int(wrong.argmax()), total)}: the charge is not the sum of MW times "
                "price. Keep either the charge or the prices."
            )
    return charges
