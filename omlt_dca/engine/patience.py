"""The stop rule: how much more work a search deserves, by its gains and its searches' agreement.

    patience = allowance * (1 + 5 ruggedness) / (1 + (confirmations / 1.8)^2)

The search ends once its work since the last gain exceeds that. The numbers are fitted to runs of
all the jobs: with less patience, some were lost.
"""

import numpy as np

from omlt_dca.engine.problem.problem import Problem

# The allowance after a first point is this, plus nearly the root of its work.
# A later gain buys a part of that, by its size.
ALLOWANCE = 0.25
# One heuristic's searches share its blind spots, so beyond this many they count by their root.
# With trees they count for less still: a wide cell draws them all, and hides a narrow one.
FULL_CONFIRMATIONS = 4


class Patience:
    """`effort` scales it.

    Attributes:
        idle: The work since the last gain.
        confirmations: For each member, how often it has found the best point by itself.
    """

    def __init__(self, problem: Problem, effort: float) -> None:
        self.problem, self.effort, self.idle, self.confirmations = problem, effort, 0.0, np.zeros(0)
        self._least = self._allowance = self._factor = 0.0

    @property
    def left(self) -> float:
        """The work after which the search ends, unless it gains."""
        return self.effort * self._factor * self._allowance - self.idle

    def begin(self, cheapest: float) -> None:
        """Allow for the work of the `cheapest` member's first result."""
        self._least = self._allowance = ALLOWANCE + cheapest / 2

    def reward(self, gain: float, work: float) -> None:
        """Allow more for a gain, in units of the problem's resolution, which took this work."""
        size = np.clip((np.log10(gain) - 0.6) / 3.4, 0.02, 1)
        bought = size * (self._least + 0.9 * work**0.5)
        unspent = self.left / (self.effort * self._factor)
        self._allowance, self.idle = max(unspent, bought), 0.0

    def weigh(self, trials: list[list[float]], best: float) -> None:
        """Judge the best cost by those at which each member's independent searches ended.

        One that ends there confirms it, and a near one does in part. The model is rugged if it is
        discrete. Otherwise it is so by the share that ended far off, or with no point. While no
        point is known, the search is very patient.
        """
        if best == np.inf:
            self._factor, self.confirmations = 16.0, np.zeros(len(trials))
            return
        gaps = [np.subtract(own, best).clip(0) / self.problem.resolution(best) for own in trials]
        counts = np.array([np.exp(-own / 5).sum() for own in gaps])
        full = 0.25 if self.problem.model.trees else FULL_CONFIRMATIONS
        counts = np.minimum(counts, np.sqrt(full * counts))
        dissent = np.mean(np.concatenate([[0], *gaps]) > 30)
        ruggedness = 1 if self.problem.model.is_discrete else dissent
        self._factor = (1 + 5 * ruggedness) / (1 + (counts.sum() / 1.8) ** 2)
        self.confirmations = counts
