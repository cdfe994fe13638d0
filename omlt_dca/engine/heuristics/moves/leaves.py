"""Jumps into a tree's leaf. Several tests guard a leaf, so no single step may gain on the way."""

import numpy as np

from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Box
from omlt_dca.network.trees import LEAF, Ensemble

# So many random paths are kept, each down to this depth.
PATHS, DEPTH = 4096, 8


class Leaves:
    """The boxes of random paths, over the decisions of which `copies` makes the features.

    Attributes:
        variables, low, high: (depth, paths): each box's sides. A variable has one place in a path.
    """

    def __init__(self, trees: Ensemble, copies: Affine, box: Box, whole: Array) -> None:
        rng, matrix = np.random.default_rng(0), copies.matrix
        owner, factor = np.r_[matrix.indices, 0], np.r_[matrix.data, 1]
        entry = np.where(np.diff(matrix.indptr) > 0, matrix.indptr[:-1], -1)
        roots = trees.roots[trees.feature[trees.roots] != LEAF]  # a narrow box decides most trees
        nodes, levels = rng.choice(roots, PATHS), list[Array]()
        while (inner := trees.feature[nodes] != LEAF).any() and len(levels) < DEPTH:
            feature, right = trees.feature[nodes], rng.integers(2, size=PATHS)
            side, own = 2 * right - 1, entry[feature]
            edge = trees.cut[nodes] + 2 * side * trees.margin[feature] - copies.offset[feature]
            above, known = side * factor[own] > 0, inner & (own >= 0)
            low = np.where(known & above, edge / factor[own], -np.inf)
            high = np.where(known & ~above, edge / factor[own], np.inf)
            level = np.array([np.where(known, owner[own], -1), low, high])
            for earlier in levels:  # the later test of a variable takes over the earlier one's side
                same = known & (earlier[0] == level[0])
                level[1, same] = np.maximum(level, earlier)[1, same]
                level[2, same] = np.minimum(level, earlier)[2, same]
                earlier[1:, same] = [[-np.inf], [np.inf]]
            levels.append(level)
            nodes = trees.children[nodes, right]
        variables, low, high = np.stack(levels, axis=1)
        self.variables = variables.astype(int).clip(0)
        sides = np.where(whole[self.variables], [np.ceil(low), np.floor(high)], [low, high])
        self.low, self.high = np.clip(sides, box[0][self.variables], box[1][self.variables])

    def jumps(self, u: Array, chain: Array, random: Array) -> tuple[Array, Array]:
        """(depth, moves): the variables and steps that take u's columns `chain` into some boxes."""
        paths = (random * PATHS).astype(int)
        now = u[variables := self.variables[:, paths], chain]
        return variables, now.clip(self.low[:, paths], self.high[:, paths]) - now
