"""Who takes part, and what each peer is allowed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Build = Callable[[Any], Any]  # from a formulation's class to a Pyomo model

TIME_LIMIT, BUILD_LIMIT = 60.0, 300.0  # the defaults, in seconds

# name: (what it is, its function under omlt_dca.compare.peers)
PEERS = {
    "dca": ("dca", "dca:search"),
    "bigm": ("Big-M + HiGHS", "highs:big_m"),
    "partition": ("partition + HiGHS", "highs:partition"),
    "ipopt": ("complementarity + Ipopt", "ipopt:complementarity"),
    "gradient": ("projected gradient", "gradient:descend"),
    "paper": ("dca, paper mode", "dca:paper"),
}


class NotApplicable(Exception):
    """The peer cannot take this model. The argument says why."""


@dataclass(frozen=True)
class Rules:
    time_limit: float
    build_limit: float
    threads: int = 1
    seed: int = 0
    rel_gap: float | None = None

    def __post_init__(self) -> None:
        for name in "time_limit", "build_limit":
            if not 0 < (seconds := getattr(self, name)) < math.inf:
                raise ValueError(f"{name} is {seconds}. Give a finite number of seconds above 0.")
        for name, least in ("threads", 1), ("seed", 0):
            if not isinstance(count := getattr(self, name), int) or count < least:
                raise ValueError(f"{name} is {count!r}. Give a whole number, {least} or more.")
        if self.rel_gap is not None and not 0 <= self.rel_gap < math.inf:
            raise ValueError(f"rel_gap is {self.rel_gap}. Give a finite number, 0 or more.")

    @property
    def grace(self) -> float:
        """Seconds between the limit and the hard stop, for a peer to hand in its last point."""
        return 2 + 0.05 * self.time_limit
