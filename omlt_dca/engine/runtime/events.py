"""What the engine reports as it works, and the clock that stops it."""

import enum
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from omlt_dca.network.graph import Array


class Reason(enum.Enum):
    """Why a solve ended."""

    FINISHED = enum.auto()
    TIME_LIMIT = enum.auto()
    ITERATION_LIMIT = enum.auto()
    CALLBACK = enum.auto()
    INTERRUPTED = enum.auto()
    UNBOUNDED = enum.auto()
    INFEASIBLE = enum.auto()  # and proven so


class Stop(Exception):
    """Ends the solve from any depth. What was found is in the journal."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail


class Grade(enum.IntEnum):
    """How much is known about a feasible point."""

    FEASIBLE = 0
    DEGENERATE = 1  # no step was found, but neither was a certificate
    LOCAL_MINIMUM = 2  # every region that meets at the point was checked
    STRONGLY_STATIONARY = 3


@dataclass(frozen=True)
class Candidate:
    """A point that satisfies the rows on the true network. Certified ones have multipliers."""

    z: Array
    cost: float
    grade: Grade = Grade.FEASIBLE
    multipliers: Array | None = None
    reduced: Array | None = None
    best_integers: bool = False  # no other integer values do better within the point's region

    @property
    def certified(self) -> bool:
        return self.grade >= Grade.LOCAL_MINIMUM


@dataclass(frozen=True)
class Step:
    """One iteration. The costs are scaled; y'v and rho are in the user's units."""

    phase: str
    z: Array
    cost: float
    penalised: float
    complementarity: float
    rho: float


class Journal:
    """Collects events. A worker sends its journal back, to be replayed in the main one."""

    def __init__(self, deadline: float = float("inf")) -> None:
        self.deadline = deadline  # by the wall clock, which workers on other machines share
        self.events: list[Step | Candidate] = []
        self.failures: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def remaining(self) -> float:
        return self.deadline - time.time()

    def check(self) -> None:
        if time.time() >= self.deadline:
            raise Stop(Reason.TIME_LIMIT)

    def record(self, event: Step | Candidate) -> None:
        self.events.append(event)

    def failure(self, solver: str) -> None:
        self.failures[solver] += 1

    def replay(self, other: "Journal") -> None:
        self.failures += other.failures
        for phase, seconds in other.seconds.items():
            self.seconds[phase] += seconds
        for event in other.events:
            self.record(event)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - began
