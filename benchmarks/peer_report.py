"""The tables and the figure that the peers' traces give."""

import math
from pathlib import Path
from statistics import geometric_mean

from benchmarks.report import table
from omlt_dca._figures import save
from omlt_dca._support import require
from omlt_dca.compare.results import Entry, draw, style
from omlt_dca.compare.rules import PEERS
from tests.support.peer_problems import PROBLEMS

Results = dict[str, dict[str, Entry]]  # by problem, then by peer

TIE = 1e-6  # values this close are the same answer
SEARCHES = "dca", "gradient", "paper"
_SHORT = {"not applicable": "n/a", "build too slow": "slow build", "failed": "failed"}


def searches(results: Results, seconds: float) -> str:
    """dca and projected gradient after a quarter of the time and after all of it."""
    budgets = seconds / 4, seconds
    cells = [(peer, budget) for budget in budgets for peer in SEARCHES[:2]] + [("paper", seconds)]
    rows, verdicts = [], []
    for name, entries in results.items():
        verdicts += [_verdict(entries, budget) for budget in budgets]
        known = PROBLEMS[name].best_known
        values = [_value(entries.get(peer), budget) for peer, budget in cells]
        rows.append([name, "" if known is None else f"{known:.7f}", *values, verdicts[-1]])
    counts = [sum(word in each for each in verdicts) for word in ("ahead", "level", "behind")]
    header = [f"{peer}, {budget:g} s" for peer, budget in cells]
    return (
        f"{table(['Problem', 'Best known', *header, 'In the end dca is'], rows)}\n\n"
        f"Over both times, dca is ahead of the others by more than {TIE:g} in {counts[0]} cases, "
        f"level in {counts[1]} and behind in {counts[2]}. {_pace(results)}"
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
    keys = [pyplot.Line2D([], [], label=PEERS[peer][0], **style(peer)) for peer in SEARCHES]
    sheet.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    save(sheet.axes[0], path)
    pyplot.close(sheet)


def _value(entry: Entry | None, budget: float) -> str:
    if entry is None:
        return "not run"
    value = entry.value_at(budget)
    return _SHORT.get(entry.status, "none") if value is None else f"{value:.7f}"


def _verdict(entries: dict[str, Entry], budget: float) -> str:
    found = {p: v for p, entry in entries.items() if (v := entry.value_at(budget)) is not None}
    ours = found.pop("dca", math.inf)
    lead = min(found.values(), default=math.inf) - ours
    if not abs(lead) > TIE:  # NaN if nobody has a point
        return "level"
    word = "ahead" if lead > 0 else "behind"
    return f"**{word}**" + (f" by {abs(lead):.0e}" if math.isfinite(lead) else "")


def _pace(results: Results) -> str:
    """Each one's first time at the worse of the two final values, which both therefore reach."""
    times = []
    for entries in results.values():
        pair = [entries[peer] for peer in SEARCHES[:2] if peer in entries and entries[peer].trace]
        if len(pair) == 2:
            target = max(entry.objective for entry in pair)
            times.append([entry.time_to(target, TIE) for entry in pair])
    if not times:
        return ""
    ours, theirs = map(geometric_mean, zip(*times, strict=True))
    return (
        f"To the best value that both reach, dca takes {ours:.2g} s and projected gradient "
        f"{theirs:.2g} s, in geometric mean over {len(times)} problems."
    )
