"""What one peer achieved."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from omlt_dca.compare.rules import PEERS

STATUSES = (
    "feasible",
    "no feasible point",
    "not applicable",
    "build too slow",
    "failed",
    "interrupted",
)


@dataclass(frozen=True)
class Entry:
    """`trace` has (seconds of solving, objective) for each gain, and `point` the best point."""

    peer: str
    status: str  # one of STATUSES
    detail: str = ""
    maximise: bool = False
    build_seconds: float | None = None
    solve_seconds: float | None = None
    bound: float | None = None  # the peer's own claim
    peak_memory_mb: float | None = None
    rejected: int = 0  # points that failed the check
    trace: list[tuple[float, float]] = field(default_factory=list)
    point: dict[str, float] = field(default_factory=dict, repr=False)

    @classmethod
    def from_facts(cls, peer: str, facts: dict[str, Any]) -> "Entry":
        """The inverse of `to_dict`. Without a status, the trace decides it."""
        trace = [(seconds, value) for seconds, value in facts["trace"]]
        known = {each.name: facts[each.name] for each in fields(cls) if each.name in facts}
        known.setdefault("status", "feasible" if trace else "no feasible point")
        known.update(peer=peer, trace=trace)
        return cls(**known)

    @property
    def label(self) -> str:
        return PEERS[self.peer][0]

    @property
    def objective(self) -> float | None:
        return self.trace[-1][1] if self.trace else None

    @property
    def first_feasible_seconds(self) -> float | None:
        return self.trace[0][0] if self.trace else None

    def value_at(self, seconds: float) -> float | None:
        """The best value after so many seconds of solving."""
        return next((value for at, value in reversed(self.trace) if at <= seconds), None)

    def time_to(self, target: float, tolerance: float = 0.0) -> float | None:
        """The seconds of solving until the value was within `tolerance` of `target`, or better."""
        sign = -1 if self.maximise else 1
        return next((at for at, value in self.trace if sign * (value - target) <= tolerance), None)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {
            "objective": self.objective,
            "first_feasible_seconds": self.first_feasible_seconds,
        }
