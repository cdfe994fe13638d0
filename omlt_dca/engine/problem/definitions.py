"""Fold away the variables that equalities define, with the integers known first.

An equality with one unknown defines it: a network's input as a copy of a binary, a category's value
as a sum over its indicators, a revenue as a multiple of an output. The host's variables are then
affine in the free ones u and the links w:

    (z, w) = R (u, w) + r

No input of a network is defined from a link, so u alone gives w.
"""

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.problem.host import Host
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import scale_rows

# Definitions are found in waves, and a longer chain than this is left as rows.
_MOST_WAVES = 20


class Definitions:
    """Defines what can be defined and, when stuck, frees the next kind of variable.

    Attributes:
        free: The variables u.
        map: From (u, w) to (z, w).
        unused: How many equalities define nothing.
    """

    def __init__(self, host: Host, usable: Array | bool = True) -> None:
        """`usable` is a mask of the rows that may define a variable."""
        program, no_link = host.program, np.zeros(host.n_links, dtype=bool)
        equal = (program.row_lower == program.row_upper) & usable
        self.host, self._rows, self._levels = host, program.rows[equal], program.row_lower[equal]
        self._integer = np.r_[host.problem.model.integer, no_link]
        self._is_link, spans = np.r_[host.inputs & False, ~no_link], program.upper - program.lower
        self._known = (spans == 0) & ~self._is_link
        self._constants = np.where(self._known, program.lower, 0)
        self._matrix = sparse.csr_array((len(spans), len(spans)))
        self.unused = len(self._levels)

        pairs = self._rows[np.diff(self._rows.indptr) == 2].indices.reshape(-1, 2)
        originals = self._integer.copy()  # of two integers that copy each other, only one
        originals[pairs[self._integer[pairs].all(axis=1)].max(axis=1)] = False
        kinds = originals & (spans == 1), originals, self._integer, np.r_[host.inputs, no_link]
        freed = [self._free(kind) for kind in (*kinds, self._is_link, spans >= 0)]
        columns = np.sort(np.concatenate(freed))
        self.free = columns[columns < host.n]
        self.map = Affine(self._matrix[:, columns], self._constants)

    def complete(self, u: Array) -> Array:
        """(z, w) on the true networks, for one point or a batch."""
        host = self.host
        inputs = self.map(np.concatenate([u, np.zeros((host.n_links, *u.shape[1:]))]))[: host.n]
        return self.map(np.concatenate([u, host.network.forward(inputs)]))

    def _free(self, kind: Array) -> Array:
        new = kind & ~self._known
        self._known |= new
        self._matrix = self._matrix + sparse.diags_array(new.astype(float), format="csr")
        for _ in range(_MOST_WAVES if new.any() else 0):
            if not self._define():
                break
        return np.flatnonzero(new)

    def _define(self) -> bool:
        """One wave: each equality with one unknown gives it."""
        ready = np.flatnonzero(abs(self._rows).sign() @ ~self._known == 1)
        entries = self._rows[ready].tocoo()
        own = ~self._known[entries.col]
        variables, pivots = entries.col[own], entries.data[own]
        levels = self._levels[ready] / pivots
        # An integer follows only from whole multiples of integers.
        fractional = _fractional(entries.data / pivots[entries.row]) | ~self._integer[entries.col]
        inexact = (np.bincount(entries.row, fractional, len(ready)) > 0) | _fractional(levels)
        used = np.flatnonzero(~self._is_link[variables] & ~(self._integer[variables] & inexact))
        variables, first = np.unique(variables[used], return_index=True)
        used = used[first]
        solved = scale_rows(self._rows[ready[used]], -1 / pivots[used])
        self._constants[variables] = levels[used] + solved @ self._constants
        self._matrix += picks(variables, len(self._known)).T.tocsr() @ solved @ self._matrix
        self._known[variables] = True
        self.unused -= len(used)
        return bool(len(used))


def _fractional(values: Array) -> Array:
    return np.asarray(abs(values - np.rint(values)) > tolerances.INTEGER)
