"""Write a convex quadratic as half a sum of squares plus a linear part, keeping it sparse.

w' H w / 2 + b' w  =  |R w + s|^2 / 2 + rest' w - |s|^2 / 2,    so  H = R'R  and  b = R's + rest
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu, spsolve_triangular

from omlt_dca.network.graph import Array

# With the diagonal scaled to 1, an eigenvalue or a remainder this small is rounding.
NEGLIGIBLE = 1e-11
# Added to that diagonal, so that the sparse factorisation of a singular H meets no zero pivot.
SHIFT = 1e-14
# A group of coupled variables is factorised densely if it is this small, or this full.
FEW_VARIABLES, FULL = 40, 0.2


def complete_squares(
    hessian: sparse.csr_array, linear: Array
) -> tuple[sparse.csr_array, Array, Array] | None:
    """R, s and the rest, or None if the quadratic is not convex.

    The linear part goes into the squares as far as it can. A target in millions then stays a small
    residual, and is not left as a difference of huge terms.
    """
    hessian.eliminate_zeros()
    diagonal, counts = hessian.diagonal(), np.diff(hessian.indptr)
    if (diagonal[counts > 0] <= 0).any():
        return None
    unit = np.sqrt(np.where(counts > 0, diagonal, 1))
    shrink = sparse.diags_array(1 / unit)
    scaled, target = sparse.csr_array(shrink @ hessian @ shrink), linear / unit
    alone = np.flatnonzero(counts == 1)
    groups = [(alone, sparse.eye_array(len(alone), format="csr"), target[alone])]
    for members in _coupled_groups(scaled):
        block = scaled[members][:, members]
        dense = len(members) <= FEW_VARIABLES or block.nnz >= FULL * len(members) ** 2
        if (found := (_by_eigenvalues if dense else _by_cholesky)(block, target[members])) is None:
            return None
        groups.append((members, *found))

    rest, parts = linear.copy(), []
    for members, root, shares in groups:
        left = target[members] - shares @ root
        kept = abs(left) > NEGLIGIBLE * abs(target[members]).max(initial=0)
        rest[members] = np.where(kept, left * unit[members], 0)
        columns = members[root.indices]
        shape = len(shares), len(linear)
        parts.append(sparse.csr_array((root.data * unit[columns], columns, root.indptr), shape))
    offsets = np.concatenate([shares for _, _, shares in groups])
    return sparse.vstack(parts, format="csr"), offsets, rest


def _coupled_groups(hessian: sparse.csr_array) -> list[Array]:
    _, labels = connected_components(hessian, directed=False)
    coupled = np.flatnonzero(np.diff(hessian.indptr) > 1)
    coupled = coupled[np.argsort(labels[coupled], kind="stable")]
    return np.split(coupled, np.flatnonzero(np.diff(labels[coupled])) + 1) if len(coupled) else []


def _by_eigenvalues(block: sparse.csr_array, b: Array) -> tuple[sparse.csr_array, Array] | None:
    values, vectors = np.linalg.eigh(block.toarray())
    if values[0] < -NEGLIGIBLE * values[-1]:
        return None
    kept = values > NEGLIGIBLE * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return sparse.csr_array((vectors * roots).T), b @ vectors / roots


def _by_cholesky(block: sparse.csr_array, b: Array) -> tuple[sparse.csr_array, Array] | None:
    """P H P' = L D L'  by SuperLU without row exchanges, and  R = sqrt(D) L' P."""
    shifted = sparse.csc_array(block + SHIFT * sparse.eye_array(len(b)))
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a zero pivot in spite of the shift
        return None
    order, pivots, lower = factors.perm_c, factors.U.diagonal(), sparse.csr_array(factors.L)
    # Along a null direction, the shifts of all the variables add up in one pivot.
    noise = NEGLIGIBLE + 10 * SHIFT * len(b)
    kept = np.flatnonzero(pivots * (lower * lower).sum(axis=0) > noise)
    roots = np.sqrt(pivots[kept])
    root = sparse.csr_array(sparse.diags_array(roots) @ sparse.csr_array(lower.T)[kept][:, order])
    if abs(root.T @ root - block).max() > 2 * noise:  # a negative pivot was left out
        return None
    solved = spsolve_triangular(lower, b[np.argsort(order)], lower=True, unit_diagonal=True)
    return root, solved[kept] / roots
