"""The process of one peer: ``python -m omlt_dca.compare.worker FOLDER``."""

import importlib
import os
import pickle
import signal
import sys
import threading
from pathlib import Path

import psutil

from omlt_dca.compare.course import Course, note
from omlt_dca.compare.referee import Referee
from omlt_dca.compare.rules import PEERS, NotApplicable
from omlt_dca.compare.supervisor import JOB, end_processes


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


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit "ignore"
    threading.Thread(target=_end_with_the_supervisor, daemon=True).start()
    work(Path(sys.argv[1]))
