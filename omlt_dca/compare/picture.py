"""Best value against time, with one colour for each peer."""

import math
from collections.abc import Sequence
from typing import Any

from omlt_dca.compare.entry import Entry
from omlt_dca.compare.rules import PEERS

# Peers often reach the same value, so each has its own dashes and marker as well.
_DASHES = "-", "--", "-.", ":", (0, (4, 1.5)), (0, (1, 1))
_MARKERS = "os^Dvx"
_LINEAR_BELOW = 1e-6  # of the best value's size: smaller distances are the solvers' tolerances


def style(peer: str) -> dict[str, Any]:
    k = list(PEERS).index(peer)
    lines = {"linestyle": _DASHES[k], "linewidth": 2.5 if peer == "dca" else 1.5}
    return {"color": f"C{k}", "marker": _MARKERS[k], "markersize": 5, **lines}


def draw(ax: Any, entries: Sequence[Entry], time_limit: float) -> None:
    """Values are drawn as distances from the best, since a poor first point would hide the rest."""
    sign = -1 if any(entry.maximise for entry in entries) else 1
    best = sign * min((sign * entry.trace[-1][1] for entry in entries if entry.trace), default=0)
    for entry in entries:
        if not entry.trace:
            ax.plot([], [], linestyle="none", label=f"{entry.label}: {entry.status}")
            continue
        seconds, values = zip(*entry.trace, (time_limit, entry.objective), strict=True)
        distances = [abs(value - best) for value in values]
        marks = {"markevery": [0, len(entry.trace) - 1], "label": entry.label}
        ax.step(seconds, distances, where="post", **marks, **style(entry.peer))
    first = min((entry.trace[0][0] for entry in entries if entry.trace), default=time_limit)
    linear = _LINEAR_BELOW * 10 ** int(math.log10(max(abs(best), 1)))  # a tick, so none crowds 0
    worst = max((abs(entry.trace[0][1] - best) for entry in entries if entry.trace), default=0)
    ax.set_xlim(min(first / 1.5, time_limit / 10), time_limit * 1.1)
    ax.set_ylim(-linear / 2, 3 * max(worst, linear))
    ax.set_yscale("symlog", linthresh=linear)
    found = f", {best:.8g}" if any(entry.trace for entry in entries) else ""
    ax.set(xscale="log", xlabel="seconds of solving", ylabel=f"distance from the best value{found}")
