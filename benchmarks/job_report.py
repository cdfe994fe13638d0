"""The table and the picture of `benchmarks.jobs`."""

import math
from statistics import median
from typing import Any

from benchmarks.jobs import seconds
from benchmarks.report import DOCS, publish, table

Seed = dict[str, dict[str, Any]]  # the "long", "short" and "peer" runs of one job at one seed
# How far dca may be behind the peer, in percent, with the long and the short limit.
ALLOWED = {"long": 0.01, "short": 0.1}
LEVEL = 5e-4  # a lead below this many percent is shown as none
BLUE, GREY, RED = "#1f6fb2", "#8a8a8a", "#c0392b"


def lead(seed: Seed, kind: str) -> float:
    """By how many percent dca is ahead of the peer. It is infinite where one has no point."""
    ours, theirs = seed[kind]["objective"], seed["peer"]["objective"]
    if ours is None or theirs is None:
        return -math.inf if ours is None else math.inf
    sign = 1 if seed["peer"]["sense"] == "max" else -1
    return 100 * sign * (ours - theirs) / (abs(theirs) or 1)


def write_report(runs: dict[str, list[Seed]]) -> None:
    if not runs:
        raise SystemExit("No job has been run yet.")
    header = ["Job", "Peer", "Seeds", "Median lead", "Least lead", "Least lead, 5 s"]
    rows = [_row(job, seeds) for job, seeds in runs.items()]
    every = [seed for seeds in runs.values() for seed in seeds]
    long, short = (
        sum(lead(seed, kind) >= -most for seed in every) for kind, most in ALLOWED.items()
    )
    summary = (
        f"Of {len(every)} instances, dca is at most {ALLOWED['long']}% behind the peer on "
        f"{long} with a 20 s limit, and at most {ALLOWED['short']}% behind on {short} with "
        "a 5 s limit. Figures beyond those margins are in bold."
    )
    publish("jobs", f"{table([*header, 'dca, s', 'Peer, s'], rows)}\n\n{summary}")
    _draw(runs)


def _row(job: str, seeds: list[Seed]) -> list[object]:
    long, short = ([lead(seed, kind) for seed in seeds] for kind in ALLOWED)
    return [
        f"`{job}`",
        seeds[0]["peer"]["route"],
        len(seeds),
        _percent(median(long), "long"),
        _percent(min(long), "long"),
        _percent(min(short), "short"),
        *(f"{_time(seeds, kind):.2f}" for kind in ("long", "peer")),
    ]


def _percent(value: float, kind: str) -> str:
    if not math.isfinite(value):
        return "peer has no point" if value > 0 else "**no point**"
    text = "0" if abs(value) < LEVEL else f"{value:+.3f}%"
    return f"**{text}**" if value < -ALLOWED[kind] else text


def _time(seeds: list[Seed], kind: str) -> float:
    """The median. A run that had to be stopped has no time, and counts as endless."""
    return median(math.inf if (took := seconds(s[kind])) is None else took for s in seeds)


def _draw(runs: dict[str, list[Seed]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1.5 + 0.26 * len(runs)), layout="constrained")
    quality, clock = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    for place, seeds in enumerate(runs.values()):
        for value in (lead(seed, "long") for seed in seeds):
            colour, side = RED if value <= -LEVEL else BLUE, "right" if value > 0 else "left"
            at = min(max(value, -50), 50)
            if math.isfinite(value):
                quality.scatter(at, place, c=colour, s=28, alpha=0.7, linewidths=0)
            else:
                words = f"one seed: {'the peer' if value > 0 else 'dca'} has no point"
                quality.text(at, place, words, color=colour, size=8, ha=side, va="center")
    places = range(len(runs))
    for kind, label, colour, marker in (("peer", "peer", GREY, "s"), ("long", "dca", BLUE, "o")):
        times = [_time(seeds, kind) for seeds in runs.values()]
        clock.scatter(times, places, c=colour, marker=marker, s=28, label=label)
    quality.axvline(0, color="black", linewidth=0.8, zorder=0)
    quality.set_xscale("symlog", linthresh=0.01, linscale=0.5)
    ticks = [-10, -1, -0.1, 0, 0.1, 1, 10]
    quality.set_xticks(ticks, [f"{tick:+g}%" if tick else "0" for tick in ticks])
    quality.set(xlim=(-60, 60), xlabel="behind the peer  |  ahead of the peer")
    quality.set_yticks(places, list(runs))
    quality.set(ylim=(len(runs) - 0.5, -0.5), title="dca's objective, one dot for each seed")
    clock.set(xscale="log", xlabel="seconds, median over the seeds", title="Time to finish")
    clock.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    for axes in (quality, clock):
        axes.grid(axis="y", color="#e8e8e8")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "jobs.png", dpi=110)
