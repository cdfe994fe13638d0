"""What the user chooses of a training run."""

from dataclasses import dataclass

MAX_STEPS = 1_000_000
MAX_NEURONS = 10_000
COVERED = 0.9  # the share of held-out errors that a prediction's range includes


@dataclass(frozen=True)
class Recipe:
    fit: str
    hidden: list[int]
    members: int
    steps: int
    seed: int

    def __post_init__(self) -> None:
        hidden, members = self.hidden, self.members
        if not hidden or min(*hidden, members) < 1 or sum(hidden) * members > MAX_NEURONS:
            raise ValueError(
                "Ask for at least one member and one hidden layer, and up to "
                f"{MAX_NEURONS:,} neurons."
            )
        if not 1 <= self.steps <= MAX_STEPS:
            raise ValueError(f"Ask for 1 to {MAX_STEPS:,} steps, not {self.steps:,}.")
