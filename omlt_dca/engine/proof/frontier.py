"""The boxes that are still open, lowest bound first."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from omlt_dca.network.graph import Array

# Boxes are queued in blocks of like bounds, so that Python does no work for each one.
BLOCK = 32


class Boxes(NamedTuple):
    """One row for each box."""

    bounds: Array
    lower: Array
    upper: Array
    signs: Array  # packed bits: the neurons known to be on, then those known to be off
    cut: Array
    undecided: Array  # how many neurons were of unknown sign in the parent
    stalls: Array  # splits in a row that decided none of them

    def take(self, chosen: Array | slice) -> "Boxes":
        return Boxes(*(field[chosen] for field in self))


def joined(parts: list[Boxes]) -> Boxes:
    return Boxes(*map(np.concatenate, zip(*parts, strict=True)))


class Frontier:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Boxes]] = []
        self._ties = itertools.count()
        self.size = 0

    @property
    def bound(self) -> float:
        return self._heap[0][0] if self._heap else np.inf

    def push(self, boxes: Boxes) -> None:
        order = boxes.bounds.argsort(kind="stable")
        self.size += len(order)
        for first in range(0, len(order), BLOCK):
            block = boxes.take(order[first : first + BLOCK])
            heapq.heappush(self._heap, (float(block.bounds[0]), next(self._ties), block))

    def pop(self, count: int) -> Boxes:
        """About `count` boxes, from a frontier that is not empty."""
        blocks, left = [], self.size - count
        while self._heap and self.size > left:
            blocks.append(heapq.heappop(self._heap)[2])
            self.size -= len(blocks[-1].bounds)
        return joined(blocks)
