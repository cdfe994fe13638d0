"""Run rounds here, in local processes, or on the user's executor."""

import contextlib
import math
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait

from omlt_dca.engine.runtime.events import Journal, Reason, Stop
from omlt_dca.engine.runtime.threads import single_threaded
from omlt_dca.engine.search.rounds import Knowledge, Round, Searcher
from omlt_dca.engine.settings import Settings

Submit = Callable[[Round], Callable[[], Knowledge]]
Report = tuple[Journal, Knowledge | Stop]

# Past the deadline, wait this long for the best points of the rounds that it cut short.
GRACE_SECONDS = 0.4
# Local workers are kept this long for the next solve, because starting them takes a second.
IDLE_SECONDS = 60
SEARCHERS_KEPT = 4

_searchers: OrderedDict[str, Searcher] = OrderedDict()  # in each worker
_lock = threading.Lock()


@contextlib.contextmanager
def open_workers(searcher: Searcher, settings: Settings, journal: Journal) -> Iterator[Submit]:
    """Yield a function that starts a round, and returns another that waits for its result."""
    executor = settings.executor
    if executor is None and settings.threads > 1:
        import loky  # unlike multiprocessing, it needs no __main__ guard in the user's script

        executor = loky.get_reusable_executor(settings.threads, timeout=IDLE_SECONDS)
    if executor is None:
        yield lambda task: lambda: searcher.run(task, journal)
        return
    remote = _Remote(executor, searcher, journal)
    try:
        yield remote.submit
    except Stop as stop:
        if stop.reason is Reason.TIME_LIMIT:
            remote.gather_the_rest()
        raise
    finally:
        for future in remote.running:
            future.cancel()


class _Remote:
    """A round travels without the network, which is sent only when a worker says it lacks it."""

    def __init__(self, executor: Executor, searcher: Searcher, journal: Journal) -> None:
        self.executor, self.searcher, self.journal = executor, searcher, journal
        self.token, self.parcel, self.deliveries = uuid.uuid4().hex, pickle.dumps(searcher), 0
        self.running: dict[Future, tuple[Round, int]] = {}  # with the deliveries before it
        self.reports: dict[int, Report | None] = {}  # None where the round was lost

    def submit(self, task: Round) -> Callable[[], Knowledge]:
        self._send(task, None)
        return lambda: self._result(task)

    def gather_the_rest(self) -> None:
        self._collect(wait(self.running, max(self.journal.remaining() + GRACE_SECONDS, 0)).done)
        for report in filter(None, self.reports.values()):
            self.journal.replay(report[0])

    def _result(self, task: Round) -> Knowledge:
        while task.number not in self.reports:
            self.journal.check()
            seconds = self.journal.remaining()
            limit = seconds if math.isfinite(seconds) else None
            self._collect(wait(self.running, limit, FIRST_COMPLETED).done)
        if (report := self.reports.pop(task.number)) is None:
            return self.searcher.run(task, self.journal)
        self.journal.replay(report[0])
        if isinstance(report[1], Stop):
            raise report[1]
        return report[1]

    def _send(self, task: Round, parcel: bytes | None) -> None:
        if task.number == 0:  # runs here while the workers start, so a short limit gets a point
            self.reports[0] = None
            return
        self.deliveries += parcel is not None
        # Dask would answer a repeated call from its cache, hence the last argument.
        arguments = self.token, parcel, pickle.dumps(task), self.journal.deadline, uuid.uuid4().hex
        try:
            self.running[self.executor.submit(_work, *arguments)] = task, self.deliveries
        except RuntimeError:  # it is broken or shut down
            self._lose(task)

    def _collect(self, done: set[Future]) -> None:
        for future in sorted(done, key=lambda future: self.running[future][0].number):
            task, deliveries = self.running.pop(future)
            try:
                report = future.result()
            except (Exception, CancelledError):  # a fault of ours shows again when it runs here
                self._lose(task)
                continue
            if report is not None:
                self.reports[task.number] = report
            elif self.journal.remaining() > 0:  # a delivery since may have reached that worker
                self._send(task, self.parcel if deliveries == self.deliveries else None)

    def _lose(self, task: Round) -> None:
        self.journal.failure("A worker")
        self.reports[task.number] = None


def _work(token: str, parcel: bytes | None, task: bytes, deadline: float, _: str) -> Report | None:
    with _lock:
        if parcel is not None and token not in _searchers:
            _searchers[token] = pickle.loads(parcel)
            while len(_searchers) > SEARCHERS_KEPT:
                _searchers.popitem(last=False)
        if (searcher := _searchers.get(token)) is None:
            return None
    journal = Journal(deadline)
    try:
        with single_threaded():
            return journal, searcher.run(pickle.loads(task), journal)
    except Stop as stop:
        return journal, stop
