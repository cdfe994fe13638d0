"""Run one peer in a fresh process, watch its memory, and stop it when its time is up."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

from omlt_dca.compare.course import LOGBOOK
from omlt_dca.compare.entry import Entry
from omlt_dca.compare.rules import Build, Rules

JOB = "job.pickle"
_START_SECONDS = 120.0  # for Python to start and import, which no peer is charged for
_POLL_SECONDS = 0.05
_THREAD_SETTINGS = "OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM"


def run_peer(peer: str, build: Build, rules: Rules) -> Entry:
    """On Ctrl-C, what the peer has found comes back with the status "interrupted"."""
    try:
        job = cloudpickle.dumps((peer, build, rules))
    except Exception as error:  # whatever the objects that `build` refers to may raise
        raise ValueError(
            f"The build function cannot be sent to another process ({error}). "
            "Let it load or create inside itself whatever cannot be pickled."
        ) from error
    with tempfile.TemporaryDirectory(prefix="omlt-dca-") as name:
        (Path(name) / JOB).write_bytes(job)
        watch = _Watch(Path(name), rules)
        try:
            watch.wait()
        except KeyboardInterrupt:
            watch.interrupt()
        finally:
            watch.end()
    if refusal := watch.facts.get("refusal"):
        raise ValueError(
            f"The build function failed ({refusal}). It gets a formulation's class, may use the "
            "blocks' inputs and outputs, and returns the model."
        )
    return Entry.from_facts(peer, watch.facts)


def end_processes(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


class _Watch:
    """`facts` merges the logbook's lines, and what only an observer can know."""

    def __init__(self, folder: Path, rules: Rules) -> None:
        self.folder, self.rules = folder, rules
        self.facts: dict[str, Any] = {"stage": "start", "trace": [], "peak_memory_mb": 0.0}
        self._since, self._read_to = time.monotonic(), 0
        settings = {f"{name}_THREADS": str(rules.threads) for name in _THREAD_SETTINGS}
        settings["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        (folder / LOGBOOK).touch()
        with (folder / "output").open("wb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "omlt_dca.compare.worker", str(folder)],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=os.environ | settings,
                start_new_session=True,  # Ctrl-C reaches us alone, and we pass it on
            )
        self._root = psutil.Process(self.process.pid)
        self._family = {self._root}

    def wait(self) -> None:
        rules = self.rules
        allowed = {
            "start": _START_SECONDS,
            "outline": rules.build_limit,
            "build": rules.build_limit,
            "solve": rules.time_limit + rules.grace,
        }
        while self._running():
            if time.monotonic() - self._since > allowed[self.facts["stage"]]:
                return self._overdue()
            time.sleep(_POLL_SECONDS)
        if self.facts["stage"] != "done":
            said = (self.folder / "output").read_text(errors="replace").strip().splitlines()[-1:]
            detail = " ".join([f"Its process ended with the code {self.process.poll()}.", *said])
            self.facts |= {"status": "failed", "detail": detail}

    def interrupt(self) -> None:
        deadline = time.monotonic() + self.rules.grace
        with contextlib.suppress(KeyboardInterrupt, ValueError):  # Windows cannot send SIGINT
            self.process.send_signal(signal.SIGINT)
            while self._running() and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        self.facts |= {"status": "interrupted", "detail": ""}

    def end(self) -> None:
        with contextlib.suppress(psutil.Error):
            self._root.suspend()  # so that it starts no child after we have listed them
            self._family.update(self._root.children(recursive=True))
        end_processes(self._family)
        self.process.communicate()

    def _overdue(self) -> None:
        if self.facts["stage"] == "solve":
            seconds = time.monotonic() - self._since
            self.facts |= {"detail": "Ended by the hard stop.", "solve_seconds": seconds}
        else:
            detail = f"The build took more than {self.rules.build_limit:g} s."
            self.facts |= {"status": "build too slow", "detail": detail}

    def _running(self) -> bool:
        alive = self.process.poll() is None
        self._measure()
        self._read()
        return alive and self.facts["stage"] != "done"

    def _measure(self) -> None:
        with contextlib.suppress(psutil.Error):  # a process may end while we look
            family = [self._root, *self._root.children(recursive=True)]
            self._family.update(family)
            megabytes = sum(member.memory_info().rss for member in family) / 1e6
            self.facts["peak_memory_mb"] = max(self.facts["peak_memory_mb"], megabytes)

    def _read(self) -> None:
        with (self.folder / LOGBOOK).open("rb") as stream:
            stream.seek(self._read_to)
            lines = [line for line in stream if line.endswith(b"\n")]
        for line in lines:
            self._read_to += len(line)
            facts = json.loads(line)
            self.facts["trace"] += facts.pop("gains", [])
            self.facts |= facts
            if "stage" in facts:
                self._since = time.monotonic()
