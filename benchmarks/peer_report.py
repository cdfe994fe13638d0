"""The tables and the figure that the peers' traces give."""

import math
from pathlib import Path
from statistics import geometric_mean

from benchmarks.report import table
from omlt_dca._figures import save
from omlt_dca._support import require
from omlt_dca.compare.entry import Entry
from omlt_dca.compare.picture import draw, style
from omlt_dca.compare.rules import PEERS
from tests.support.peer_problems import PROBLEMS

Results = dict[str, dict[str, Entry]]  # by problem, then by peer

TIE = 1e-6  # values this close are the same answer
BUDGETS = 1, 4, 60
_SHORT = {"not applicable": "n/a", "build too slow": "slow build", "failed": "failed"}
_LABELS = [label for label, _ in PEERS.values()]


def quality(results: Results, seconds: float) -> str:
    rows = []
    for name, entries in results.items():
        if (target := PROBLEMS[name].best_known) is None:
            continue
        times = [_time_to(entries.get(peer), target) for peer in PEERS]
        ours = entries["dca"].objective if "dca" in entries else None
        rows.append([name, f"{target:.8f}", *times, "none" if ours is None else f"{ours:.8f}"])
    header = ["Problem", "Best known", *_LABELS, f"dca after {seconds:g} s"]
    return (
        f"Seconds of solving until the best known value is reached to {TIE:g}. The values are a "
        "NumPy prototype's, from before this package, and only pjm5's is proven.\n\n"
        + table(header, rows)
    )


def values(results: Results, seconds: float) -> str:
    budgets = sorted({min(budget, seconds) for budget in BUDGETS})
    rows, verdicts = [], []
    for name, entries in results.items():
        for budget in budgets:
            verdicts.append(_verdict(entries, budget))
            cells = [_value(entries.get(peer), budget) for peer in PEERS]
            rows.append([name * (budget == budgets[0]), f"{budget:g}", verdicts[-1], *cells])
    counts = [sum(word in each for each in verdicts) for word in ("ahead", "level", "behind")]
    return (
        "The best value after so many seconds of solving; lower is better. Against the best of the "
        f"others, dca is ahead by more than {TIE:g} in {counts[0]} rows, level in {counts[1]} and "
        f"behind in {counts[2]}. {_pace(results, seconds)}\n\n"
        + table(["Problem", "s", "dca is", *_LABELS], rows)
    )


def builds(results: Results, build_limit: float) -> str:
    rows = [
        [name, *(_build(entries.get(peer), build_limit) for peer in PEERS)]
        for name, entries in results.items()
    ]
    return (
        f"Seconds to build the model, which may take {build_limit:g} at most, and the peak "
        "megabytes of the peer's processes.\n\n" + table(["Problem", *_LABELS], rows)
    )


def figure(results: Results, seconds: float, path: Path) -> None:
    pyplot, rows = require("matplotlib.pyplot", "plots"), math.ceil(len(results) / 3)
    sheet = pyplot.figure(figsize=(11, 2.5 * rows + 0.5), layout="constrained")
    for number, (name, entries) in enumerate(results.items(), 1):
        ax = sheet.add_subplot(rows, 3, number)
        draw(ax, list(entries.values()), seconds)
        ax.set(title=name, xlabel="", ylabel="")
    sheet.supxlabel("seconds of solving; a peer without a line found no point")
    sheet.supylabel("distance from the best value")
    keys = [pyplot.Line2D([], [], label=PEERS[peer][0], **style(peer)) for peer in PEERS]
    sheet.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    save(sheet.axes[0], path)
    pyplot.close(sheet)


def _time_to(entry: Entry | None, target: float) -> str:
    if entry is None:
        return "not run"
    seconds = entry.time_to(target, TIE)
    return _SHORT.get(entry.status, "never") if seconds is None else f"{seconds:.3g}"


def _value(entry: Entry | None, budget: float) -> str:
    if entry is None:
        return "not run"
    value = entry.value_at(budget)
    return _SHORT.get(entry.status, "none") if value is None else f"{value:.7f}"


def _build(entry: Entry | None, limit: float) -> str:
    if entry is None:
        return "not run"
    if entry.status == "build too slow":
        return f"over {limit:g} / {entry.peak_memory_mb:.0f}"
    if entry.build_seconds is None:
        return _SHORT[entry.status]
    return f"{entry.build_seconds:.2f} / {entry.peak_memory_mb:.0f}"


def _verdict(entries: dict[str, Entry], budget: float) -> str:
    found = {p: v for p, entry in entries.items() if (v := entry.value_at(budget)) is not None}
    ours = found.pop("dca", math.inf)
    lead = min(found.values(), default=math.inf) - ours
    if not abs(lead) > TIE:  # NaN if nobody has a point
        return "level"
    word = "ahead" if lead > 0 else "behind"
    return f"**{word}**" + (f" by {abs(lead):.0e}" if math.isfinite(lead) else "")


def _pace(results: Results, seconds: float) -> str:
    """A problem on which dca never gets there counts as the whole limit, and is named."""
    pairs = {
        name: (entries["dca"].time_to(target, TIE), entries["gradient"].time_to(target, TIE))
        for name, entries in results.items()
        if {"dca", "gradient"} <= set(entries)
        and (target := entries["gradient"].objective) is not None
    }
    if not pairs:
        return ""
    ours = geometric_mean(time or seconds for time, _ in pairs.values())
    theirs = geometric_mean(time or seconds for _, time in pairs.values())
    missed = ", ".join(name for name, (time, _) in pairs.items() if time is None)
    return (
        f"In geometric mean over {len(pairs)} problems, dca reaches the value that projected "
        f"gradient has after {seconds:g} s in {ours:.2g} s, or 1/{seconds / ours:.0f} of that "
        f"time. Projected gradient itself first has it after {theirs:.2g} s."
    ) + (f" dca never reaches it on {missed}, counted as {seconds:g} s." if missed else "")
