"""Place a load on data centers at the least charge, for an hour or a day.

With --case the result is checked against that grid's market. With --surrogate alone, or with
--market-calls 0, it stays near the history and the saving is only predicted.
"""

import argparse
import re
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from omlt_dca.cli.command import ExitCode, Report
from omlt_dca.cli.grid_options import add_case, numbers
from omlt_dca.cli.options import WHOLE, add_decimal, add_seed
from omlt_dca.cli.outputs import Destination, Output, Picture

if TYPE_CHECKING:
    from omlt_dca.datacenter.market.cases import Case
    from omlt_dca.datacenter.surrogate.stored import Surrogate

EXAMPLE = "omlt-dca schedule --case ieee118 --total 450"

_FOR_AN_HOUR, _FOR_A_DAY = ("baseline", "max_moved", "background"), ("flexible", "deadline", "ramp")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_case(parser, required=False)
    add("--surrogate", metavar="FILE.onnx", help="from 'train'; pjm5 and ieee118 have their own")
    add("--market-calls", type=WHOLE, metavar="N", help="the budget of each hour (default: 25)")
    add("--time-limit", type=float, metavar="SECONDS", help="for the search on the surrogate")
    add("--save", type=Destination, metavar="FILE.csv", help="also write the schedule as a table")
    add("--plot", type=Picture, metavar="FILE.png", help="also draw it; needs the 'plots' extra")
    add_seed(parser)
    add = parser.add_argument_group("one hour").add_argument
    add("--total", type=float, metavar="MW", help="the load to place (default: the baseline's)")
    add("--baseline", type=numbers, metavar="MW,...", help="today's allocation (default: even)")
    add("--max-moved", type=float, metavar="MW", help="the most load to move from the baseline")
    add("--background", type=float, metavar="LEVEL", help="the other load, 1 being the case's")
    add = parser.add_argument_group("a day").add_argument
    add("--day", metavar="FILE.csv", help="a row for each hour: total_mw, and background")
    add("--flexible", type=float, metavar="SHARE", help="the share of the work that may wait")
    add("--deadline", type=WHOLE, metavar="HOURS", help="how long (default: until the last hour)")
    add("--ramp", type=numbers, metavar="MW,...", help="a site's largest change in an hour")
    add_decimal(parser)


def run(arguments: argparse.Namespace) -> Report:
    from omlt_dca import datacenter
    from omlt_dca.cli.schedule_report import report, write_schedule
    from omlt_dca.datacenter.scheduling.day import read_hours

    a = arguments
    _check(a)
    totals, background = read_hours(a.day, decimal=a.decimal) if a.day else (None, a.background)
    surrogate = _surrogate(a, background is not None)
    case, lower, upper = _sites(a, surrogate)
    market = case.market() if case else None
    options = _given(a, "market_calls", "seed", "time_limit")
    result: Any
    try:
        if totals is not None:
            day = datacenter.Day(
                totals, lower, upper, background=background, **_given(a, *_FOR_A_DAY)
            )
            result = datacenter.schedule_day(surrogate, day, market, **options)
        else:
            total = sum(a.baseline) if a.total is None else a.total
            demand = datacenter.Demand(total, lower, upper, **_given(a, *_FOR_AN_HOUR))
            result = datacenter.schedule(surrogate, demand, market, **options)
    except datacenter.InfeasibleLoadError as error:
        return Report(
            {"allocation_mw": None, "message": str(error)}, str(error), ExitCode.NO_ANSWER
        )
    table = Output(a.save, partial(write_schedule, result, surrogate.sites))
    picture = Output(a.plot, partial(datacenter.plot_schedule, result, surrogate.sites))
    return replace(report(result, surrogate.sites), outputs=(table, picture))


def _given(a: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(a, name) for name in names if getattr(a, name) is not None}


def _check(a: argparse.Namespace) -> None:
    for name in _given(a, *(("total", *_FOR_AN_HOUR) if a.day else _FOR_A_DAY)):
        raise ValueError(
            f"--{name.replace('_', '-')} {'cannot go with' if a.day else 'needs'} --day."
        )
    if not (a.day or _given(a, "total", "baseline")):
        raise ValueError("Say what to place, with --total, --baseline or --day.")
    if not a.case and (a.market_calls or a.buses):
        raise ValueError("--market-calls and --buses need a market. Name its grid with --case.")


def _surrogate(a: argparse.Namespace, has_background: bool) -> "Surrogate":
    from omlt_dca.datacenter.surrogate.stored import SHIPPED, load_surrogate

    shipped = f"{a.case}-day" if has_background else a.case
    if not a.surrogate and shipped not in SHIPPED:
        raise ValueError(
            "Give --case ieee118, --case pjm5 with no background, or a --surrogate of your own, "
            "made with 'omlt-dca simulate' and 'omlt-dca train'."
        )
    return load_surrogate(a.surrogate or shipped)


def _sites(a: argparse.Namespace, surrogate: "Surrogate") -> tuple["Case | None", Any, Any]:
    """The case, and the sites' limits: as given, else an embedded case's, else the history's."""
    from omlt_dca.datacenter.market.cases import EMBEDDED, load_case
    from omlt_dca.datacenter.scheduling.demand import site_limits

    sites, domain = len(surrogate.sites), surrogate.domain
    found = [re.fullmatch(r"bus[ _]?(\d+)", site, re.IGNORECASE) for site in surrogate.sites]
    named = [int(match[1]) for match in found if match] if all(found) else None
    buses = a.buses or named
    known = load_case(a.case) if a.case in EMBEDDED else None
    if known and buses == list(known.buses):
        lower, upper = known.lower, known.upper
    else:
        lower, upper = domain.lower[:sites], domain.upper[:sites]
    lower, upper = site_limits(a.lower or lower, a.upper or upper, sites)
    if not a.case:
        return None, lower, upper
    if buses is None or len(buses) != sites or buses != (named or buses):
        raise ValueError(
            f"The surrogate is for the sites {', '.join(surrogate.sites)}. "
            "Give --buses with the bus of each, in that order, or train another."
        )
    return load_case(a.case, buses=buses, lower=lower, upper=upper), lower, upper
