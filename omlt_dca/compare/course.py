"""One peer's own process, and what the peer sees there: the model, the clock and the referee."""

import contextlib
import importlib
import json
import math
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import ArrayLike

from omlt_dca.compare.referee import Referee
from omlt_dca.compare.rules import PEERS, Build, NotApplicable, Rules
from omlt_dca.network.steps import SteppedNetwork

JOB, LOGBOOK = "job.pickle", "logbook.jsonl"


def note(folder: Path, **facts: Any) -> None:
    """Append to the logbook at once, so that a hard stop loses nothing."""
    with (folder / LOGBOOK).open("a", encoding="utf-8") as stream:
        stream.write(json.dumps(facts) + "\n")


class Course:
    """The clock times the build until `start`, and then the solve."""

    def __init__(self, build: Build, referee: Referee, rules: Rules, folder: Path) -> None:
        self.build, self.referee, self.rules, self.folder = build, referee, rules, folder
        self.best, self.rejected = math.inf, 0  # minimised
        self.note = partial(note, folder)
        self.note(stage="build")
        self._began = time.perf_counter()

    def model(self, formulation: Any) -> Any:
        try:
            return self.build(formulation)
        except (ValueError, TypeError, KeyError, NotImplementedError) as error:
            raise NotApplicable(f"{formulation.__name__} cannot build it: {error}") from error

    def start(self, model: Any, columns: Iterable[Any]) -> None:
        """Begin to solve. The points that are offered will give the `columns` of `model`."""
        places = {id(variable): k for k, variable in enumerate(columns)}
        # A variable that is in no row may be no column: it reads the NaN that `offer` appends.
        self._chosen = [places.get(id(v), -1) for v in self.referee.counterparts(model)]
        self.note(stage="solve", build_seconds=self.elapsed())
        self._began = time.perf_counter()

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def offer(self, values: ArrayLike, gains: Sequence[tuple[float, float]] = ()) -> None:
        """Hand in a point, now or as the last of a solver's own `gains` (seconds, objective)."""
        now, sign = self.elapsed(), self.referee.parts.sign
        objective = self.referee.judge(
            np.append(np.asarray(values, dtype=float), np.nan)[self._chosen]
        )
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


def work(folder: Path) -> None:
    try:
        peer, build, rules = pickle.loads((folder / JOB).read_bytes())
        module, function = PEERS[peer][1].split(":")
        run = getattr(importlib.import_module(f"omlt_dca.compare.peers.{module}"), function)
        note(folder, stage="outline")
        referee = Referee(build)
    except Exception as error:
        return note(folder, stage="done", refusal=_one_line(error))
    note(folder, maximise=referee.parts.sign < 0)
    course = Course(build, referee, rules, folder)
    try:
        stepped = any(isinstance(b._outlined.network, SteppedNetwork) for b in referee.blocks)
        if stepped and peer != "dca":  # the others know only layers
            raise NotApplicable("It takes no trees, categories or integer tensors.")
        detail = run(course)
    except NotApplicable as error:
        note(folder, stage="done", status="not applicable", detail=" ".join(str(error).split()))
    except Exception as error:
        note(folder, stage="done", status="failed", detail=_one_line(error))
    else:
        note(folder, stage="done", detail=detail, solve_seconds=course.elapsed())


def _one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def _end_with_the_supervisor() -> None:
    """Our standard input closes when the supervisor ends, even if it was killed."""
    os.read(0, 1)
    end_processes(psutil.Process().children(recursive=True))
    os._exit(1)


def end_processes(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


def main() -> None:
    """Do the job in the folder that the command line names."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit "ignore"
    threading.Thread(target=_end_with_the_supervisor, daemon=True).start()
    work(Path(sys.argv[1]))
