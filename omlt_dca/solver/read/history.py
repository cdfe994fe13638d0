"""Tell a re-solve after a small change from a solve with a new objective."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.network.graph import Array
from omlt_dca.solver.read.columns import Form

# A weight or a target that moves by more than this share of itself makes a new objective.
SMALL_CHANGE = 0.25


@dataclass(frozen=True)
class ObjectiveSummary:
    """The objective to minimise, as the entries of its cost and residuals."""

    columns: Array
    weights: Array
    targets: Array  # the constants of the residuals that read a network

    @classmethod
    def of(cls, forms: list[Form]) -> "ObjectiveSummary":
        return cls(
            np.array([column for form in forms for column in form[0]]),
            np.array([weight for form in forms for weight in form[1]]),
            np.array([form[2] for form in forms[1:] if min(form[0], default=0) < 0]),
        )

    def resembles(self, earlier: "ObjectiveSummary | None") -> bool:
        """Whether the earlier objective's optimum is likely to lie near this one's."""
        if earlier is None or not np.array_equal(self.columns, earlier.columns):
            return False
        if self.targets.shape != earlier.targets.shape:
            return False
        moved = np.linalg.norm(self.targets - earlier.targets)
        near = moved <= SMALL_CHANGE * np.linalg.norm(earlier.targets)
        return bool(near) and np.allclose(self.weights, earlier.weights, SMALL_CHANGE, 0)
