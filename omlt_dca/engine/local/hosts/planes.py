"""Planes that stand in for the networks in a host's LP or MILP.

The tangent t(z) of a link w at some point gives a plane on either side:

    side (w - t(z)) + s >= 0,    with side = 1 below the network and -1 above it.

The elastic slack s >= 0, one for each link, is dear. It keeps the program feasible, since a network
is not convex and its planes may cut off good points. For that reason they also prove nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import Program, picks
from omlt_dca.engine.problem.host import Host
from omlt_dca.network.graph import Array, Matrix
from omlt_dca.network.matrices import scale_rows


@dataclass(frozen=True)
class Planes:
    """``matrix @ x + s[links] >= lower``, over the host's variables x = (z, w)."""

    matrix: Matrix
    lower: Array
    links: Array
    sides: Array

    @staticmethod
    def none(host: Host) -> "Planes":
        nothing = np.zeros(0, dtype=int)
        return Planes(sparse.csr_array((0, host.n + host.n_links)), np.zeros(0), nothing, nothing)

    @staticmethod
    def touching(
        host: Host, z: Array, below: Array, above: Array, around: Array | None = None
    ) -> "Planes":
        """The tangents at z of the links in two masks, each on its side of the network.

        With a batch `around` z, they are smoothed: see `Host.tangent`.
        """
        links = np.r_[np.flatnonzero(below), np.flatnonzero(above)]
        sides = np.repeat([1, -1], [below.sum(), above.sum()])
        tangent = host.tangent(z, around).rows(links)
        matrix = sparse.hstack([-tangent.matrix, picks(links, host.n_links)], format="csr")
        planes = Planes(scale_rows(matrix, sides), sides * tangent.offset, links, sides)
        return planes[np.isfinite(planes.lower)]  # z may lie outside a function's domain

    @staticmethod
    def enclosing(host: Host, z: Array, links: Array, around: Array | None = None) -> "Planes":
        """The tangents at z of the links in a mask, on every side that the host presses."""
        return Planes.touching(host, z, links & host.pressed_down, links & host.pressed_up, around)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: Array) -> "Planes":
        return Planes(*(part[chosen] for part in vars(self).values()))

    def __add__(self, other: "Planes") -> "Planes":
        (_, *mine), (_, *theirs) = vars(self).values(), vars(other).values()
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Planes(matrix, *map(np.concatenate, zip(mine, theirs, strict=True)))

    def room(self, x: Array) -> Array:
        """How far x lies inside each plane: negative where it is cut off."""
        return self.matrix @ x[: self.matrix.shape[1]] - self.lower

    def rows(self, n_links: int) -> Matrix:
        """The matrix over (x, s)."""
        return sparse.hstack([self.matrix, picks(self.links, n_links)], format="csr")


def elastic_program(host: Host, penalty: float) -> Program:
    """The host in (x, s), with no plane yet. A unit of slack costs `penalty`."""
    return host.program.plus_columns(np.full(host.n_links, penalty), 0, np.inf)
