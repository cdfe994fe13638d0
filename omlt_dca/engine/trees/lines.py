"""An ensemble's outputs along a whole line, from one descent of each tree.

On the line z + t d a test flips at one value of t. So an interval of t goes down the tree, and is
cut in two wherever a test flips within it. That prices every cell on the line at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from omlt_dca.network.graph import Array
from omlt_dca.network.trees import LEAF, Ensemble

_NEVER = 1e200  # for 1 / slope, where a feature does not move


@dataclass(frozen=True)
class Pieces:
    """Intervals of t in which no output changes, ordered by chain and then by t."""

    chain: Array
    start: Array
    end: Array
    outputs: Array  # those that change somewhere
    change: Array  # [outputs, pieces], from their values at t = 0


class Lines:
    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        tree, nodes = ensemble.members
        tests = ensemble.feature[nodes] != LEAF
        shape = len(ensemble.margin), len(ensemble.roots)
        pairs = ensemble.feature[nodes[tests]], tree[tests]
        self._trees_of = sparse.csr_array((np.ones(tests.sum()), pairs), shape)

    def pieces(self, z: Array, d: Array, low: Array, high: Array, breaks: Array) -> Pieces:
        """For the columns of z, with low < 0 < high. `breaks` [any, chains] are further borders."""
        count = z.shape[1]
        chain, leaf, start, end = self._descend(z, d, low, high)
        values = self.ensemble.values
        sizes = values.indptr[leaf + 1] - values.indptr[leaf]
        owner = np.repeat(np.arange(len(leaf)), sizes)
        entries = np.arange(len(owner)) + (values.indptr[leaf] - np.cumsum(sizes) + sizes)[owner]
        touched = np.bincount(values.indices[entries], minlength=values.shape[1]) > 0
        output, weights = (np.cumsum(touched) - 1)[values.indices[entries]], values.data[entries]

        borders = np.vstack([np.zeros(count), low, high, breaks.clip(low, high)])
        t = np.concatenate([borders.ravel(), start, end])
        chain = np.concatenate([np.tile(np.arange(count), len(borders)), chain, chain])
        keys, place = np.unique(
            chain + (t - low[chain]) / (2 * (high - low))[chain], return_inverse=True
        )
        at, chain = np.empty(len(keys)), keys.astype(int)
        at[place] = t
        opens, closes = (
            output * len(keys) + p[owner] for p in place[borders.size :].reshape(2, -1)
        )
        size = touched.sum() * len(keys)
        jumps = np.bincount(opens, weights, size) - np.bincount(closes, weights, size)
        levels = jumps.reshape(-1, len(keys)).cumsum(axis=1)
        inner = np.flatnonzero(chain[1:] == chain[:-1])
        change = levels[:, inner] - levels[:, place[:count][chain[inner]]]
        return Pieces(chain[inner], at[inner], at[inner + 1], np.flatnonzero(touched), change)

    def _descend(self, z: Array, d: Array, low: Array, high: Array) -> tuple[Array, ...]:
        """(chain, leaf, start, end) for each leaf on the lines, where its tree is not constant."""
        ensemble, count = self.ensemble, z.shape[1]
        spans = (self._trees_of.indptr[f : f + 2] for f in np.flatnonzero(d))
        trees = np.unique(np.concatenate([self._trees_of.indices[a:b] for a, b in spans]))
        inverse = np.divide(1, d, out=np.full(len(d), _NEVER), where=d != 0)
        chain, node = np.arange(count).repeat(len(trees)), np.tile(ensemble.roots[trees], count)
        start, end, flat = low[chain], high[chain], z.ravel()
        done = [(chain[:0], node[:0], start[:0], end[:0])]
        while len(node):
            feature = ensemble.feature[node]
            if (ends := feature == LEAF).any():
                kept = np.flatnonzero(ends & (end - start < (high - low)[chain]))
                done.append((chain[kept], node[kept], start[kept], end[kept]))
                rest = np.flatnonzero(~ends)
                chain, node, start, end, feature = (
                    a[rest] for a in (chain, node, start, end, feature)
                )
            scale = inverse[feature]
            flip = (ensemble.cut[node] - flat[feature * count + chain]) * scale
            early, late = flip > start, flip < end
            both = np.flatnonzero(early & late)
            children = ensemble.children.ravel()
            side = 2 * node + (early == (scale < 0))  # of the first part that is not empty
            node = children[np.concatenate([side, side[both] ^ 1])]
            chain, start = np.concatenate([chain, chain[both]]), np.concatenate([start, flip[both]])
            end = np.concatenate([end, end[both]])
            end[both] = flip[both]
        return tuple(map(np.concatenate, zip(*done, strict=True)))
