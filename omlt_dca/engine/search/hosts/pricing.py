"""Choose one tabulated point for each block, by pricing the rows that couple the blocks.

At prices p, each block takes its point of least ``cost - p' activity``, which gives one *proposal*
for the whole model. A small master LP mixes the proposals so as to meet the coupling rows, and its
multipliers are the next prices (Dantzig and Wolfe). In the end the proposals that it mixes differ
only in blocks that are indifferent between their points.
"""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine.backends.program import Program, Status
from omlt_dca.engine.backends.simplex import Simplex
from omlt_dca.engine.problem.blocks import BlockTable
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.search.hosts.settings import DECOMPOSITION
from omlt_dca.network.graph import Array


@dataclass(frozen=True)
class Mixture:
    choices: Array  # (proposals, blocks): each block's place in the table
    weights: Array  # of the proposals, largest first
    prices: Array

    def rounded(self, table: BlockTable, rng: np.random.Generator) -> Array:
        """One place for each block, such that the coupling rows stay near the mixture's."""
        chosen, error = self.choices[0].copy(), np.zeros(len(self.prices))
        for block in rng.permutation(np.flatnonzero((self.choices != chosen).any(axis=0))):
            activities = table.activities[:, block, self.choices[:, block]]
            errors = (error - activities @ self.weights)[:, None] + activities
            best = np.square(errors).sum(axis=0).argmin()
            chosen[block], error = self.choices[best, block], errors[:, best]
        return chosen


def mix(table: BlockTable, lower: Array, upper: Array, prices: Array, context: Context) -> Mixture:
    """The best mixture of the table's points, from a guess of the prices."""
    count, blocks = len(prices), np.arange(len(table.costs))
    # A block with no point that meets its own rows takes any, and is left to the region finish.
    costs = np.where(np.isfinite(table.costs).any(axis=1, keepdims=True), table.costs, 0)
    choices, columns = (
        [],
        [np.r_[DECOMPOSITION.penalty, e, 0] for e in np.r_[np.eye(count), -np.eye(count)]],
    )
    weights, level = np.ones(1), np.inf
    for _ in range(DECOMPOSITION.iterations * count + 1):
        context.limits.check()
        choice = (costs - np.tensordot(prices, table.activities, 1)).argmin(axis=1)
        cost, activity = (
            costs[blocks, choice].sum(),
            table.activities[:, blocks, choice].sum(axis=1),
        )
        if cost - prices @ activity >= level - DECOMPOSITION.tolerance:
            break
        choices.append(choice)
        columns.append(np.r_[cost, activity, 1])
        matrix, zeros = np.column_stack(columns), np.zeros(len(columns))
        master = Program(
            matrix[0], matrix[1:], np.r_[lower, 1], np.r_[upper, 1], zeros, zeros + np.inf
        )
        found = Simplex(master, None, None).solve(master.cost, context.limits.remaining())
        if found.status is not Status.OPTIMAL:
            break
        weights, prices, level = found.x[2 * count :], found.multipliers[:-1], found.multipliers[-1]
    used = np.argsort(-weights, kind="stable")[: (weights > 0).sum()]
    return Mixture(np.array(choices)[used], weights[used], prices)
