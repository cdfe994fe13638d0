"""Branch and bound on the box of the variables, for models that have few."""

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.boxes import integral_bounds
from omlt_dca.engine.proof.exact import WorkLimits, solve_exactly
from omlt_dca.engine.proof.frontier import Boxes, Frontier, joined
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.relaxation import Box, neuron_intervals
from omlt_dca.engine.proof.screening import Screen, Verdict
from omlt_dca.network.graph import Array
from omlt_dca.network.propagation import Enclosure

# Neurons times boxes: in a full batch, and in one that Python's overhead outweighs.
BATCH_ENTRIES, FREE_ENTRIES, LEAST_WIDTH = 2**15, 2**10, 32
# The frontier's share of memory, in bytes.
MEMORY = 2**29
# The fixed work of a batch, and the work of a small box's exact solve, in boxes.
BATCH_COST, LEAF_COST = 30, 100
# Descents on the off chance begin after this much work, and then grow rarer.
FIRST_TRY = 500


class Tree:
    """Bounds the whole box as it is made. `work` is counted in boxes."""

    def __init__(self, goal: Goal, box: Box, limits: WorkLimits) -> None:
        self.goal, self.limits, self.screen = goal, limits, Screen(goal)
        self.low, self.high = neuron_intervals(goal.problem.network, box)
        self._width = max(len(self.low), LEAST_WIDTH)
        self.frontier, self.stuck = Frontier(), Frontier()
        self.work, self._next_try = 0, FIRST_TRY
        # A box that a split of each variable did not simplify lies on kinks, and is solved exactly.
        self._most_stalls = max(int((box[0] < box[1]).sum()), 3)
        root = Boxes(
            *(np.array([-np.inf]), box[0][None], box[1][None]),
            _packed(self.low[None], self.high[None]),
            *(
                np.zeros((1, len(box[0]) + 1)),
                np.array([len(self.low) + 1]),
                np.zeros(1, dtype=int),
            ),
        )
        self._most_open = MEMORY // (2 * sum(field.nbytes for field in root))
        self._advance(root)

    @property
    def undecided(self) -> int:
        """How many neurons are of unknown sign on the whole box."""
        return int(((self.low < 0) & (self.high > 0)).sum())

    def grow(self, most_work: float) -> Box | None:
        """Returns a box around all that is left open, or None if nothing is. Call it once."""
        goal, frontier = self.goal, self.frontier
        batch = max(BATCH_ENTRIES // self._width, 1)
        while frontier.bound < goal.cutoff and not goal.met:
            if self.work >= most_work or frontier.size > self._most_open:
                break
            goal.context.limits.check()
            boxes = frontier.pop(batch)
            self._advance(boxes.take(boxes.bounds < goal.cutoff))
        left = [part.pop(part.size) for part in (frontier, self.stuck) if part.bound < goal.cutoff]
        if not left:
            return None
        rest = joined(left)
        rest = rest.take(rest.bounds < goal.cutoff)
        return rest.lower.min(axis=0), rest.upper.max(axis=0)

    def _advance(self, boxes: Boxes) -> None:
        self._branch(*self._bound(boxes))
        self.goal.report(min(self.frontier.bound, self.stuck.bound))

    def _bound(self, boxes: Boxes) -> tuple[Boxes, Array]:
        """The boxes that survive, made smaller, and how much each variable is to blame."""
        problem, count = self.goal.problem, len(self.low)
        signs = np.unpackbits(boxes.signs, axis=1, count=2 * count).astype(bool)
        low = np.where(signs[:, :count], np.maximum(self.low, 0), self.low)
        high = np.where(signs[:, count:], np.minimum(self.high, 0), self.high)
        enclosure = Enclosure(problem.network, (boxes.lower, boxes.upper), low, high)
        verdict = self.screen(enclosure, boxes.cut)
        if not self.work:
            self.low, self.high = low[0], high[0]
        self.work += len(low) + BATCH_COST
        self._try_points(verdict, enclosure.centre)
        lower, upper = np.fmax(boxes.lower, verdict.lower), np.fmin(boxes.upper, verdict.upper)
        lower, upper = integral_bounds(
            lower, upper, problem.model.integer, tolerances.CONTRADICTION
        )
        # When seeking, a child may bound another row than its parent did.
        bounds = np.fmax(verdict.bounds, -np.inf if self.goal.seeking else boxes.bounds)
        undecided = ((low < 0) & (high > 0)).sum(axis=1)
        stalls = np.where(undecided < boxes.undecided, 0, boxes.stalls + 1)
        alive = (bounds < self.goal.cutoff) & (lower <= upper).all(axis=1)
        boxes = Boxes(bounds, lower, upper, _packed(low, high), verdict.cut, undecided, stalls)
        return boxes.take(alive), verdict.blame[alive]

    def _try_points(self, verdict: Verdict, centres: Array) -> None:
        """Descend from the best point if it is sure to gain, and now and then if it may."""
        goal, problem = self.goal, self.goal.problem
        points = np.vstack([verdict.points, centres]).T
        costs, violations = problem.evaluate(points)
        gains = (violations <= tolerances.FEASIBLE) & (costs < goal.pool.cost - tolerances.GAIN)
        if gains.any() and problem.is_integral(
            z := points[:, np.where(gains, costs, np.inf).argmin()]
        ):
            goal.descend(z)
        elif self.work > self._next_try:
            self._next_try = int(1.5 * self.work)
            goal.descend(
                points[:, (violations if goal.seeking else problem.merit(points)).argmin()]
            )

    def _branch(self, boxes: Boxes, blame: Array) -> None:
        widths = boxes.upper - boxes.lower
        leaves = (boxes.stalls > self._most_stalls) | ~widths.any(axis=1)
        for place in np.flatnonzero(leaves):
            self._solve_leaf(boxes.take(slice(place, place + 1)))
        blame = np.where(blame.any(axis=1, keepdims=True), blame, widths)
        boxes, blame = boxes.take(~leaves), blame[~leaves]
        integer = self.goal.problem.model.integer
        boxes, blame = _halved(boxes, blame, integer)
        # A batch of a few small boxes costs as much as one of many, so split those again.
        while len(blame) and (self.frontier.size + len(blame)) * self._width <= FREE_ENTRIES:
            boxes, blame = _halved(boxes, blame, integer)
        self.frontier.push(boxes)

    def _solve_leaf(self, leaf: Boxes) -> None:
        if leaf.bounds[0] >= self.goal.cutoff:
            return
        # Once one leaf has failed, the rest wait for the exact solve of all that is left.
        if not self.goal.met and not self.stuck.size:
            self.work += LEAF_COST
            bound = solve_exactly(self.goal, (leaf.lower[0], leaf.upper[0]), self.limits)
            leaf = leaf._replace(bounds=np.maximum(leaf.bounds, bound))
        self.stuck.push(leaf.take(leaf.bounds < self.goal.cutoff))


def _halved(boxes: Boxes, blame: Array, integer: Array) -> tuple[Boxes, Array]:
    """Split each box along an integer variable, or else along the one that is most to blame."""
    moving = boxes.lower < boxes.upper
    chosen = np.where(moving, np.where(integer, np.inf, blame), -1).argmax(axis=1)
    split = moving & (np.arange(len(integer)) == chosen[:, None])
    middle = (boxes.lower + boxes.upper) / 2
    below = np.where(split, np.where(integer, np.floor(middle), middle), boxes.upper)
    above = np.where(split, np.where(integer, np.floor(middle) + 1, middle), boxes.lower)
    halves = joined([boxes._replace(upper=below), boxes._replace(lower=above)])
    return halves, np.tile(np.where(split, blame / 2, blame), (2, 1))


def _packed(low: Array, high: Array) -> Array:
    return np.packbits(np.hstack([low >= 0, high <= 0]), axis=1)
