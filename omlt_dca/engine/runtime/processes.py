"""The local worker processes, which are kept between solves and never outlive their parent."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import Executor

# Workers are kept this long for the next solve, because starting them takes a second.
IDLE_SECONDS = 60
# How often a worker looks whether its parent is still there.
WATCH_SECONDS = 0.5


def local_executor(workers: int) -> Executor | None:
    """None in a process that may have no children, such as a ``multiprocessing.Pool``'s."""
    if multiprocessing.current_process().daemon:
        return None
    import loky  # unlike multiprocessing, it needs no __main__ guard in the user's script

    return loky.get_reusable_executor(
        workers, timeout=IDLE_SECONDS, initializer=_follow, initargs=(os.getpid(),)
    )


def _follow(parent: int) -> None:
    """A parent that is killed cannot tell its workers to stop, so each watches for that."""
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: int) -> None:
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(WATCH_SECONDS)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)
