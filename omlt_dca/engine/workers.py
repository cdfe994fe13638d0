"""Run rounds here, in local processes, or on the user's executor."""

import contextlib
from collections.abc import Callable, Iterator

from omlt_dca.engine.journal import Journal
from omlt_dca.engine.rounds import Knowledge, Round, Searcher
from omlt_dca.engine.settings import Settings

Submit = Callable[[Round], Callable[[], Knowledge]]


@contextlib.contextmanager
def open_workers(searcher: Searcher, settings: Settings, journal: Journal) -> Iterator[Submit]:
    """Yield a function that starts a round, and returns another that waits for its result."""
    yield lambda task: lambda: searcher.run(task, journal)
