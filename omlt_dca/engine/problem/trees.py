"""A model's tree ensembles, as one function that defines variables: ``z[outputs] = forward(z)``.

A *cell* is a box around a point in which the outputs may be held, so that what is left of the model
has derivatives.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.network.graph import Array, Box, Matrix
from omlt_dca.network.trees import LEAF, Ensemble


@dataclass(frozen=True, eq=False)
class Trees:
    """It defines the variables `outputs` as ``ensemble(z) + offset``."""

    ensemble: Ensemble
    outputs: Array
    offset: Array

    @cached_property
    def reads(self) -> Matrix:
        """(outputs, variables), with an entry where the output depends on the variable."""
        ensemble, (tree, nodes) = self.ensemble, self.ensemble.members
        tests = ensemble.feature[nodes] != LEAF
        pairs = tree[tests], ensemble.feature[nodes[tests]]
        shape = len(ensemble.roots), len(ensemble.margin)
        return sparse.csr_array(self._sums @ sparse.csr_array((np.ones(tests.sum()), pairs), shape))

    @cached_property
    def work(self) -> float:
        """Of one point in a batch: see `Context.charge`."""
        trees = len(self.ensemble.roots)
        return 4.5e-9 * trees * float(np.log2(1 + len(self.ensemble.feature) / max(trees, 1)))

    def forward(self, z: Array) -> Array:
        return (self.ensemble.forward(z).T + self.offset).T

    def part(self, chosen: Array) -> "Trees":
        """The trees of the outputs at these positions."""
        if len(chosen) == len(self.outputs):
            return self
        whole = self.ensemble
        roots = whole.roots[np.unique(self._sums[chosen].indices)]
        own = replace(whole, roots=roots, values=whole.values[:, chosen]).reachable()
        return Trees(own, self.outputs[chosen], self.offset[chosen])

    def defining(self, variables: Array) -> "Trees | None":
        """The trees whose outputs are in a mask of the variables, if there are any."""
        return self.part(chosen) if len(chosen := np.flatnonzero(variables[self.outputs])) else None

    def cell(self, z: Array, integer: Array) -> Box:
        """The box in which every tree reaches z's leaf, by a margin that rounding cannot cross."""
        ensemble = self.ensemble
        nodes = ensemble.splits[ensemble.reached(z)[ensemble.splits]]
        tested, cut = ensemble.feature[nodes], ensemble.cut[nodes]
        low, high, left = np.full(len(z), -np.inf), np.full(len(z), np.inf), z[tested] <= cut
        np.minimum.at(high, tested[left], cut[left])
        np.maximum.at(low, tested[~left], np.nextafter(cut[~left], np.inf))
        margin = np.minimum(ensemble.margin, (high - low) / 4)
        return (
            np.where(integer, np.ceil(low), low + margin),
            np.where(integer, np.floor(high), high - margin),
        )

    def within(self, box: Box, integer: Array) -> "Trees":
        """The same function on a box. It no longer reads the variables that the box fixes."""
        ensemble = self.ensemble.restricted(*box).on_integers(integer)
        return self if ensemble is self.ensemble else replace(self, ensemble=ensemble)

    def restated(self, places: Array, unit: Array, shift: Array, size: int) -> "Trees":
        """In new variables u, of which there are `size`, where ``z = unit * u[places] + shift``."""
        ensemble, own = self.ensemble.substituted(places, unit, shift, size), self.outputs
        values = sparse.csr_array(ensemble.values @ sparse.diags_array(1 / unit[own]))
        offset = (self.offset - shift[own]) / unit[own]
        return Trees(replace(ensemble, values=values), places[own], offset)

    @cached_property
    def _sums(self) -> Matrix:
        """(outputs, trees), with an entry where the tree adds to the output."""
        ensemble, (tree, nodes) = self.ensemble, self.ensemble.members
        shape = len(ensemble.feature), len(ensemble.roots)
        members = sparse.csr_array((np.ones(len(tree)), (nodes, tree)), shape)
        return sparse.csr_array(abs(ensemble.values).T @ members)
