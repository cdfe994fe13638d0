"""What a solve hands back, in the user's terms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from omlt_dca.engine.runtime.events import Grade
from omlt_dca.engine.runtime.limits import Reason

Entries = Iterable[tuple[Any, float]]  # Pyomo components, each with its number


@dataclass(frozen=True)
class Point:
    """A feasible point. Its entries are made on request, since most are never asked for."""

    values: Callable[[], Entries]
    loaded: Callable[[], None]  # to call once they are in the model
    objective: float | None
    duals: Callable[[], Entries] | None = None
    reduced_costs: Callable[[], Entries] | None = None


@dataclass
class Outcome:
    """Why the solve stopped, and apart from that what it found. The first point is the best."""

    reason: Reason
    detail: str = ""
    points: list[Point] = field(default_factory=list)
    objective: float | None = None
    sense: Any = None  # Pyomo's, or None without an objective
    violation: float | None = None
    grade: Grade = Grade.FEASIBLE
    bound: float | None = None  # proven
    gap_closed: bool = False
    confirmed: bool = True  # False if an original model disagrees at the best point
    remarks: list[str] = field(default_factory=list)
    misses: list[tuple[Any, float]] = field(default_factory=list)  # with no point, largest first
    progress: list[tuple[float, float]] = field(default_factory=list)  # (clock time, objective)


@dataclass(frozen=True)
class Iteration:
    """One iteration, as the callback and ``extra_info.history`` see it."""

    number: int  # from 1, over the whole solve
    phase: str  # "dca", or "region" for a step of the exact finish
    objective: float  # at the iterate, without the penalty
    penalised: float
    complementarity: float  # y'v
    rho: float
    # Gives the iterate's value of a network input, or of one of the user's own variables.
    value: Callable[[Any], float] = field(repr=False, compare=False)
