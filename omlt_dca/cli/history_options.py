"""How `train` and `backtest` read a history, and what they say about it."""

import argparse
from typing import TYPE_CHECKING, Any

from omlt_dca.cli.grid_options import names
from omlt_dca.cli.options import add_decimal

if TYPE_CHECKING:
    from omlt_dca.datacenter import History


def add_history(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("history", help="a CSV or .xlsx table of MW per site, with a price per site or the charge")
    about = "columns that you observe and do not choose, such as a price forecast or the weather"
    add("--context", type=names, default=[], metavar="A,B", help=about)
    add("--sites", type=names, metavar="A,B", help="the sites or their columns, if unclear")
    add("--sheet", metavar="NAME", help="the workbook's sheet, if it has several tables")
    add_decimal(parser)


def read(arguments: argparse.Namespace, context: list[str]) -> "History":
    from omlt_dca.datacenter import read_history

    options = {name: vars(arguments)[name] for name in ("decimal", "sites", "sheet")}
    return read_history(arguments.history, context=context, **options)


def describe(history: "History", *, timed: bool) -> tuple[dict[str, Any], list[str]]:
    """Which columns were used and which were left out, as data and as lines."""
    context = list(history.conditions().columns)
    calendar = ["hour", "weekday"] * (timed and history.times is not None)
    data: dict[str, Any] = {"sites": history.sites, "context": context, "calendar": calendar}
    data |= {"left_out": history.left_out, "skipped_rows": history.skipped_rows}
    money = "the charge" if history.prices is None else "a price for each"
    lines = [
        f"Sites:    {', '.join(history.sites)}, with {money}",
        f"Context:  {', '.join(context + calendar) or 'none'}",
    ]
    if history.left_out:
        lines.append(f"Left out: {', '.join(history.left_out)} (--context would use them)")
    if history.skipped_rows:
        lines.append(f"Skipped:  {history.skipped_rows:,} row(s), for gaps or as repeats")
    return data, lines
