"""DCA's sub-problem as the paper states it, in Clarabel: the oracle and the yardstick."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from tests.support.problems import Layers


class FullSpaceQp:
    """In (x, y, v), minimise the sum of the outputs + rho/4 |y + v|^2 - rho/2 anchor'(y - v)."""

    def __init__(
        self, layers: Layers, lower: Any, upper: Any, total: float, rho: float, floor: Any = None
    ) -> None:
        """`floor` is a lower bound on the sum of the outputs."""
        n, m = layers[0][0].shape[1], sum(len(bias) for _, bias in layers[:-1])
        self.n, self.m, self.rho = n, m, rho
        chain = sparse.block_diag([weights for weights, _ in layers[:-1]], format="csr")
        chain.resize(m, n + 2 * m)
        y, v = (sparse.eye_array(m, n + 2 * m, k=k) for k in (n, n + m))
        x = sparse.eye_array(n, n + 2 * m)
        weights, bias = layers[-1]
        self.cost, self.constant = np.zeros(n + 2 * m), float(bias.sum())
        self.cost[n + m - weights.shape[1] : n + m] = weights.sum(axis=0)
        rows = [y - v - chain, sparse.csr_array(x.sum(axis=0)[None]), -y, -v, x, -x]
        limits = [*(b for _, b in layers[:-1]), [total], np.zeros(2 * m)]
        limits += [np.broadcast_to(upper, n), -np.broadcast_to(lower, n)]
        if floor is not None:
            rows.append(sparse.csr_array(-self.cost[None]))
            limits.append([self.constant - floor])
        self.rows, self.limits = sparse.csc_matrix(sparse.vstack(rows)), np.concatenate(limits)
        self.hessian = sparse.csc_matrix(sparse.triu(rho / 2 * (y + v).T @ (y + v)))

    def solve(self, anchor: np.ndarray, tolerance: float = 1e-8) -> tuple[float, Any, Any]:
        """The objective, y and v."""
        n, m = self.n, self.m
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        cost = self.cost - self.rho / 2 * np.r_[np.zeros(n), anchor, -anchor]
        cones = [clarabel.ZeroConeT(m + 1), clarabel.NonnegativeConeT(len(self.limits) - m - 1)]
        solver = clarabel.DefaultSolver(self.hessian, cost, self.rows, self.limits, cones, settings)
        found = solver.solve()
        assert "Solved" in str(found.status), found.status
        point = np.array(found.x)
        return found.obj_val + self.constant, point[n : n + m], point[n + m :]
