"""Turn a table with a row for each site and hour into one with a row for each hour."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from omlt_dca._tables import Table
from omlt_dca.datacenter.records.columns import name_key

MAX_SITES = 1_000
_MOST_CELLS = 5_000_000


def site_rows(
    table: Table, column: int, time_columns: Sequence[int], named: Sequence[str] | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The sites, and the table's row for each hour and site, or -1 where it has none.

    A time that comes twice for a site, as when the clock goes back, is two hours.
    """
    cells = table.texts(column)
    keys = {cell: name_key(cell) for cell in dict.fromkeys(cells)}
    names = {key: cell for cell, key in reversed(keys.items()) if key}
    wanted = [key for key in dict.fromkeys(keys.values()) if key]
    if named is not None:
        wanted = list(dict.fromkeys(map(name_key, named)))
        for name in named:
            if name_key(name) not in names:
                raise ValueError(f"{table.place(None, column)}: no row is of the site {name!r}.")
    places = {key: at for at, key in enumerate(wanted)}
    times = zip(*map(table.texts, time_columns), strict=True) if time_columns else [()] * len(cells)
    seen: Counter[tuple[object, int]] = Counter()
    hours: dict[tuple[object, int], int] = {}
    entries = []
    for row, (time, cell) in enumerate(zip(times, cells, strict=True)):
        if (site := places.get(keys[cell])) is not None:
            seen[time, site] += 1
            entries.append((hours.setdefault((time, seen[time, site]), len(hours)), site, row))
    if not 0 < len(wanted) <= MAX_SITES or len(hours) * len(wanted) > _MOST_CELLS:
        raise ValueError(
            f"{table.place(None, column)}: this column names {len(wanted):,} sites in "
            f"{len(hours):,} hours. Give 1 to {MAX_SITES:,} sites, each with a row an hour."
        )
    if not time_columns and len(set(seen.values())) > 1:
        raise ValueError(
            f"{table.place(None, column)}: some sites have more rows than others, and nothing "
            "says which hour a row is of. Add a column 'timestamp'."
        )
    rows = np.full((len(hours), len(wanted)), -1)
    hour, site, row_numbers = np.array(entries).T
    rows[hour, site] = row_numbers
    prefix = "bus" if "bus" in name_key(table.header[column]) else "site"
    return tuple(prefix * key.isdigit() + names[key] for key in wanted), rows
