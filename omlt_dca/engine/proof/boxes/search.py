"""The tree whose nodes are boxes of the variables."""

from dataclasses import dataclass, replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.boxes import integral_bounds
from omlt_dca.engine.proof.batches import NodeBatch
from omlt_dca.engine.proof.boxes.planes import PlaneBounds
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.engine.proof.programs.exact import solve_exactly
from omlt_dca.engine.proof.settings import MEMORY
from omlt_dca.engine.proof.tree import Branches, Tree
from omlt_dca.network.graph import Array, Box
from omlt_dca.network.relaxation.boxes import BoxRelaxation, neuron_intervals
from omlt_dca.network.relaxation.products import without_products

BATCH_ENTRIES = 2**15  # neurons times boxes
NARROWEST = 1e-9  # such a box is not split again


@dataclass(frozen=True)
class Boxes(NodeBatch):
    lower: Array
    upper: Array
    signs: Array  # packed bits: the neurons whose a is known to be >= 0, then those <= 0
    cut: Array  # see `BoxBounds`
    stalls: Array  # splits in a row that decided no neuron's sign


class BoxTree(Tree[Boxes]):
    """Halves each box. With `exact`, it solves those by programs that halving does not simplify.

    `work` is the context's. `low` and `high` bound the neurons on the whole box.
    """

    def __init__(self, goal: Goal, box: Box, exact: bool) -> None:
        self.goal, self.exact, self.planes = goal, exact, PlaneBounds(goal)
        self.network = without_products(goal.problem.network, *box)
        self.low, self.high = neuron_intervals(self.network, box)
        signs, cut = _packed(self.low[None], self.high[None]), np.zeros((1, len(box[0]) + 1))
        root = Boxes(np.array([-np.inf]), box[0][None], box[1][None], signs, cut, np.array([-1]))
        super().__init__(goal, root, goal.report)
        self.batch = max(BATCH_ENTRIES // max(len(self.low), 32), 1)
        self.most_open = MEMORY // (2 * root.row_bytes)
        # A box that a split of each variable did not simplify lies on kinks.
        self._most_stalls = max(int((box[0] < box[1]).sum()), 3) if exact else np.inf

    def expand(self, nodes: list[Boxes]) -> Branches[Boxes]:
        goal, began = self.goal, self.goal.context.work
        boxes, scores = self._bound(Boxes.joined(nodes))
        widths = boxes.upper - boxes.lower
        leaves = (boxes.stalls > self._most_stalls) | (widths <= NARROWEST).all(axis=1)
        left = self._unsolved(boxes.take(leaves))
        scores = np.where(scores.any(axis=1, keepdims=True), scores, widths)
        boxes, scores = _halved(boxes.take(~leaves), scores[~leaves], goal.problem.model.integer)
        # A batch of a few small boxes costs as much as one of many, so split those again.
        while boxes.count and self.size + boxes.count <= self.batch / 32:
            boxes, scores = _halved(boxes, scores, goal.problem.model.integer)
        self.work += goal.context.work - began
        return Branches(boxes.blocks(), left.blocks())

    def rest(self) -> Box | None:
        """A box around all that is left open, or None if nothing is."""
        if not (nodes := self.remaining()):
            return None
        rest = Boxes.joined(nodes)
        rest = rest.take(rest.bounds < self.goal.cutoff)
        return rest.lower.min(axis=0), rest.upper.max(axis=0)

    def _bound(self, boxes: Boxes) -> tuple[Boxes, Array]:
        """The boxes that survive, made smaller, and the branching score of each variable."""
        goal, count, boxes = self.goal, len(self.low), boxes.take(boxes.bounds < self.goal.cutoff)
        signs = np.unpackbits(boxes.signs, axis=1, count=2 * count).astype(bool)
        low = np.where(signs[:, :count], np.maximum(self.low, 0), self.low)
        high = np.where(signs[:, count:], np.minimum(self.high, 0), self.high)
        relaxed = BoxRelaxation(self.network, (boxes.lower, boxes.upper), low, high)
        with np.errstate(all="ignore"):  # near a pole, planes are infinite or NaN and prove nothing
            found = self.planes(relaxed, boxes.cut)
            goal.try_points(np.vstack([found.points, relaxed.centre]).T)
        if not self.work:
            self.low, self.high = low[0], high[0]
        goal.context.charge(1.5e-3 + 1e-6 * (10 * boxes.count + np.count_nonzero(relaxed.gaps)))
        ends = np.fmax(boxes.lower, found.lower), np.fmin(boxes.upper, found.upper)
        lower, upper = integral_bounds(*ends, goal.problem.model.integer, tolerances.CONTRADICTION)
        # In phase I, a child may bound another row than its parent did.
        bounds = np.fmax(found.bounds, -np.inf if goal.phase_one else boxes.bounds)
        signs = _packed(low, high)
        stalls = np.where((signs == boxes.signs).all(axis=1), boxes.stalls + 1, 0)
        cut = np.where(np.isfinite(found.cut).all(axis=1, keepdims=True), found.cut, 0)
        alive = (bounds < goal.cutoff) & (lower <= upper).all(axis=1)
        scores = np.where(np.isfinite(found.scores).all(axis=1, keepdims=True), found.scores, 0)
        return Boxes(bounds, lower, upper, signs, cut, stalls).take(alive), scores[alive]

    def _unsolved(self, leaves: Boxes) -> Boxes:
        """Solve the leaves by programs. Once one has failed, it and the others are left."""
        goal = self.goal
        for k, box in enumerate(zip(leaves.lower, leaves.upper, strict=True)):
            if not self.exact or goal.met or solve_exactly(goal, box) < goal.cutoff:
                return leaves.take(slice(k, None))
        return leaves.take(slice(0))


def _packed(low: Array, high: Array) -> Array:
    return np.packbits(np.hstack([low >= 0, high <= 0]), axis=1)


def _halved(boxes: Boxes, scores: Array, integer: Array) -> tuple[Boxes, Array]:
    """Split each box along an integer variable, or else along the one with the highest score."""
    moving = boxes.lower < boxes.upper
    chosen = np.where(moving, np.where(integer, np.inf, scores), -1).argmax(axis=1)
    split = moving & (np.arange(len(integer)) == chosen[:, None])
    middle = (boxes.lower + boxes.upper) / 2
    below = np.where(split, np.where(integer, np.floor(middle), middle), boxes.upper)
    above = np.where(split, np.where(integer, np.floor(middle) + 1, middle), boxes.lower)
    halves = Boxes.joined([replace(boxes, upper=below), replace(boxes, lower=above)])
    return halves, np.tile(np.where(split, scores / 2, scores), (2, 1))
