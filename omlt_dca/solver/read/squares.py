"""Write a convex quadratic as a linear part plus half a sum of squares."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.network.graph import Array

# With the diagonal scaled to 1, an eigenvalue or a remainder this small is rounding.
ROUNDING = 1e-11


@dataclass(frozen=True)
class Square:
    """The residual ``weights @ w[members] + offset``."""

    members: Array
    weights: Array
    offset: float


def complete_squares(hessian: sparse.csr_array, linear: Array) -> tuple[list[Square], Array] | None:
    """The squares of  w' hessian w / 2 + linear' w,  and the rest of `linear`. None if not convex.

    The linear part goes into the squares as far as it can. A target in millions then stays a small
    residual, and is not left as a difference of huge terms.
    """
    squares, rest = [], linear.copy()
    hessian.eliminate_zeros()
    diagonal = hessian.diagonal()
    used = np.flatnonzero(np.diff(hessian.indptr))
    if (diagonal[used] <= 0).any():
        return None
    _, labels = connected_components(hessian, directed=False)
    used = used[np.argsort(labels[used], kind="stable")]
    for members in np.split(used, np.flatnonzero(np.diff(labels[used])) + 1) if len(used) else []:
        unit = np.sqrt(diagonal[members])
        block = hessian[members][:, members].toarray() if len(members) > 1 else unit[None] ** 2
        values, vectors = np.linalg.eigh(block / unit / unit[:, None])
        if values[0] < -ROUNDING * values[-1]:
            return None
        kept = values > ROUNDING * values[-1]
        roots, vectors, scaled = np.sqrt(values[kept]), vectors[:, kept], linear[members] / unit
        shares = scaled @ vectors
        left = scaled - vectors @ shares
        rest[members] = np.where(abs(left) > ROUNDING * abs(scaled).max(), left * unit, 0)
        for root, vector, share in zip(roots, vectors.T, shares, strict=True):
            squares.append(Square(members, root * vector * unit, share / root))
    return squares, rest
