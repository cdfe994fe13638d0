"""Judge from a model's earlier solves whether this one needs a search."""

from dataclasses import dataclass, field

import numpy as np

from omlt_dca.engine.kept import Kept
from omlt_dca.solver.read.columns import Form

# A weight or a target that moves by more than this share of itself makes a new objective.
SMALL_CHANGE = 0.25
# At most this many re-solves in a row go without a search.
MOST_SPARED = 15


class ObjectiveSummary:
    """The objective to minimise, as the entries of its cost and residuals."""

    def __init__(self, forms: list[Form]) -> None:
        self.columns = np.array([column for form in forms for column in form[0]])
        self.weights = np.array([weight for form in forms for weight in form[1]])
        # The constants of the residuals that read a network.
        self.targets = np.array([form[2] for form in forms[1:] if min(form[0], default=0) < 0])

    def resembles(self, earlier: "ObjectiveSummary | None") -> bool:
        """Whether the earlier objective's optimum is likely to lie near this one's."""
        if earlier is None or not np.array_equal(self.columns, earlier.columns):
            return False
        if self.targets.shape != earlier.targets.shape:
            return False
        moved = np.linalg.norm(self.targets - earlier.targets)
        near = moved <= SMALL_CHANGE * np.linalg.norm(earlier.targets)
        return bool(near) and np.allclose(self.weights, earlier.weights, SMALL_CHANGE, 0)


@dataclass
class Trust:
    """How long a model's re-solves may only descend from the last answer, without a search.

    Only a model that shows one valley to search after search earns that: first for one solve, then
    for three, and so on up to `MOST_SPARED`. One search that disagrees ends it.
    """

    streak: int = 0  # of searches in which all starts ended at one cost
    spared: int = 0  # solves since the last search
    kept: Kept = field(default_factory=Kept)  # what they need not prepare again

    def spares_a_search(self) -> bool:
        return self.spared < min(2 ** max(self.streak - 1, 0) - 1, MOST_SPARED)

    def note(self, unanimous: list[bool]) -> None:
        """Take in the verdicts of one solve's searches."""
        self.spared = 0 if unanimous else self.spared + 1
        if unanimous:
            self.streak = min(self.streak + 1, MOST_SPARED) if all(unanimous) else 0
