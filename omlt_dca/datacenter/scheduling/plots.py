"""A picture of a schedule. It needs the 'plots' extra."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from omlt_dca._figures import AFTER, BEFORE, figure
from omlt_dca.datacenter.scheduling.many_hours import DaySchedule
from omlt_dca.datacenter.scheduling.outcome import Schedule


def plot_schedule(
    result: Schedule | DaySchedule, sites: Sequence[str], path: str | os.PathLike[str]
) -> None:
    """Draw the loads and prices beside the baseline's, in the format that `path` ends with.

    Args:
        result: From `schedule` or `schedule_day`.
        sites: A name for each site.
        path: Where to save the picture.

    Raises:
        ImportError: If the ``plots`` extra is not installed.
        OSError: If the file cannot be written.

    Example:
        >>> result = schedule(surrogate, Demand(450, case.lower, case.upper))
        >>> plot_schedule(result, case.sites, "schedule.png")
    """
    names = [site.replace("$", r"\$") for site in sites]
    with figure(path, 8, 5.5) as drawing:
        if isinstance(result, Schedule):
            _hour(drawing, result, names)
        else:
            _day(drawing, result, names)
        kind = "checked" if result.saving.checked else "predicted"
        drawing.suptitle(rf"Saving: \${result.saving.dollars:,.0f}, {kind}")


def _hour(drawing: Any, result: Schedule, sites: list[str]) -> None:
    panels = [("Load (MW)", result.baseline.allocation, result.allocation)]
    if result.prices is not None and result.baseline.prices is not None:
        panels.append((r"Price (\$/MWh)", result.baseline.prices, result.prices))
    places, grid = np.arange(len(sites)), drawing.subplots(len(panels), sharex=True, squeeze=False)
    for axes, (label, before, after) in zip(grid[:, 0], panels, strict=True):
        axes.bar(places - 0.2, before, 0.4, color=BEFORE, label="Baseline")
        axes.bar(places + 0.2, after, 0.4, color=AFTER, label="Schedule")
        axes.set(ylabel=label, xticks=places, xticklabels=sites)
    grid[0, 0].legend(loc="upper left", bbox_to_anchor=(1, 1))


def _day(drawing: Any, result: DaySchedule, sites: list[str]) -> None:
    loads, charges = drawing.subplots(2, sharex=True)
    hours, stacked = np.arange(1, len(result.hours) + 1), result.allocation.cumsum(axis=1)
    for site, load, top in zip(sites, result.allocation.T, stacked.T, strict=True):
        loads.bar(hours, load, bottom=top - load, label=site)
    totals = [hour.allocation.sum() for hour in result.baseline]
    loads.step(hours, totals, "k", where="mid", label="Baseline")
    loads.set(ylabel="Load (MW)")
    for label, plan, colour in (
        ("Baseline", result.baseline, BEFORE),
        ("Schedule", result.hours, AFTER),
    ):
        charges.step(hours, [hour.charge for hour in plan], where="mid", color=colour, label=label)
    charges.set(xlabel="Hour", ylabel=r"Charge (\$)")
    for axes in (loads, charges):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
