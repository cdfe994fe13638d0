"""What a peer sees of the comparison, inside its own process: the model, the clock, the referee."""

import json
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from omlt_dca.compare.referee import Referee
from omlt_dca.compare.rules import Build, NotApplicable, Rules
from omlt_dca.network.graph import Array
from omlt_dca.network.steps import SteppedNetwork

LOGBOOK = "logbook.jsonl"


def note(folder: Path, **facts: Any) -> None:
    """Append to the logbook at once, so that a hard stop loses nothing."""
    with (folder / LOGBOOK).open("a", encoding="utf-8") as stream:
        stream.write(json.dumps(facts) + "\n")


class Course:
    """The clock times the build until `start`, and then the solve."""

    def __init__(self, build: Build, referee: Referee, rules: Rules, folder: Path) -> None:
        self.build, self.referee, self.rules, self.folder = build, referee, rules, folder
        self.best, self.rejected = math.inf, 0  # minimised
        self.note(stage="build")
        self._began = time.perf_counter()

    def note(self, **facts: Any) -> None:
        note(self.folder, **facts)

    def require_plain_networks(self) -> None:
        """For a peer that knows only layers."""
        if any(isinstance(b._outlined.network, SteppedNetwork) for b in self.referee.blocks):
            raise NotApplicable("It takes no trees, categories or integer tensors.")

    def model(self, formulation: Any) -> Any:
        try:
            return self.build(formulation)
        except (ValueError, TypeError, KeyError, NotImplementedError) as error:
            raise NotApplicable(f"{formulation.__name__} cannot build it: {error}") from error

    def start(self) -> None:
        self.note(stage="solve", build_seconds=self.elapsed())
        self._began = time.perf_counter()

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def offer(self, values: Array, gains: Sequence[tuple[float, float]] = ()) -> None:
        """Hand in a point, now or as the last of a solver's own `gains` (seconds, objective)."""
        now, sign = self.elapsed(), self.referee.parts.sign
        objective = self.referee.judge(np.asarray(values, dtype=float))
        if objective is None:
            self.rejected += 1
            self.note(rejected=self.rejected)
        elif sign * objective < self.best:
            self.best = sign * objective
            earlier = [gain for gain in gains[:-1] if sign * gain[1] > self.best]
            trace = [*earlier, (gains[-1][0] if gains else now, objective)]
            limit = self.rules.time_limit
            self.note(gains=[(min(t, limit), v) for t, v in trace], point=self.referee.point())
        self._began += self.elapsed() - now  # judging is not the peer's work

    def bound(self, value: float | None) -> None:
        if value is not None and math.isfinite(value):
            self.note(bound=value)
