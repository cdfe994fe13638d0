"""Single trees in one form for every library, and their sum on a table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from omlt_dca.importers.sklearn.table import Table
from omlt_dca.importers.tracing.tensor import Tensor
from omlt_dca.importers.tracing.trees import Tests, tree_outputs
from omlt_dca.network.graph import Array
from omlt_dca.network.trees import LEAF


class Tree(NamedTuple):
    """A node goes to its first child below its threshold, or at one of its `members`."""

    feature: Array  # LEAF at a leaf
    threshold: Array
    children: Array  # [nodes, 2]
    values: Array  # [nodes, width], which a leaf adds to the outputs from `first_output` on
    first_output: int = 0
    members: Mapping[int, Array] = {}
    root: int = 0
    unrounded: Sequence[int] = ()  # nodes that test a column before it is rounded to float32

    def with_missing(self, nodes: Array, sides: Array, low: Any, high: Any) -> "Tree":
        """`nodes` send to `sides` what fails a test at `low` and passes one at `high`.

        Those values are taken as missing, and the nodes' own thresholds send them the other way.
        """
        count, tested = len(nodes), self.feature[nodes]
        first = len(self.feature) + np.arange(count)
        default, usual = self.children[nodes, sides], self.children[nodes, 1 - sides]
        children = np.r_[self.children, np.c_[usual, first + count], np.c_[default, usual]]
        children[nodes, 1 - sides] = first
        return self._replace(
            feature=np.r_[self.feature, tested, tested],
            threshold=np.r_[self.threshold, np.full(count, low), np.full(count, high)],
            children=children,
            values=np.pad(self.values, [(0, 2 * count), (0, 0)]),
        )


def tree_sums(
    x: Table, trees: Sequence[Tree], n_outputs: int, *, single: bool, strict: bool = False
) -> Tensor:
    """`single` rounds the columns to float32 first, and `strict` tests with < in place of <=."""
    if not trees:
        return x.values.builder.lift(np.zeros(n_outputs))
    starts = np.cumsum([0, *(len(tree.feature) for tree in trees)]).tolist()
    placed, entries = list(zip(trees, starts, strict=False)), []
    for tree, start in placed:
        nodes, outputs = np.nonzero((tree.values != 0) & (tree.feature == LEAF)[:, None])
        entries.append((tree.values[nodes, outputs], nodes + start, outputs + tree.first_output))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    tests = Tests(
        np.concatenate([tree.feature for tree in trees]).astype(int),
        np.concatenate([tree.threshold for tree in trees]).astype(float),
        np.full(starts[-1], strict),
        {n + start: set_ for tree, start in placed for n, set_ in tree.members.items()},
        np.concatenate([tree.children.astype(int) + start for tree, start in placed]),
        np.array([tree.root + start for tree, start in placed]),
        sparse.csr_array((values.astype(float), places), (starts[-1], n_outputs)),
        single=single,
        exact=True,
        unrounded=[node + start for tree, start in placed for node in tree.unrounded],
    )
    return tree_outputs(x.values, tests, x.origins)


def above(x: Table, columns: Any, levels: Any, or_at: bool = False) -> Tensor:
    """For each of the columns, 1 where it is above its level, and otherwise 0."""
    children, values = np.array([[1, 2]] * 3), np.array([[0.0], [0.0], [1.0]])
    stumps = [
        Tree(np.array([j, LEAF, LEAF]), np.full(3, level), children, values, number)
        for number, (j, level) in enumerate(zip(columns, levels, strict=True))
    ]
    return tree_sums(x, stumps, len(stumps), single=False, strict=or_at)


def set_bits(words: Array) -> Array:
    """The members of a bit set that is stored in words of 32 bits."""
    bits = np.unpackbits(np.asarray(words, "<u4").view(np.uint8), bitorder="little")
    return np.flatnonzero(bits).astype(float)
