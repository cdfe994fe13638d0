"""A small problem in the networks' inputs alone, in which cuts stand for the rest of the host.

Let v be the inputs and the links. The least cost V(v) that the host allows is convex, and each LP
that was solved gives a Benders cut below it, from the multipliers y of the rows that are left out:

    V(v) >= cost(x_k) + (gradient_k - A' y_k)' (v - v_k)

Gradient search then minimises the largest cut on the true networks, and moves no other variable.
"""

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import Solution
from omlt_dca.engine.problem.host import Host, read_columns
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.engine.problem.problem import Problem, prepare
from omlt_dca.engine.search.hosts.settings import SPARSE
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array


class ReducedHost:
    def __init__(self, host: Host) -> None:
        model = host.problem.model
        self.host = host
        self.inputs = np.unique(np.concatenate([p.inputs for p in model.placements]))
        self.kept = np.r_[self.inputs, host.n + np.arange(host.n_links)]
        others = np.ones(len(host.program.cost))
        others[self.kept] = 0
        self.own_rows = abs(host.program.rows) @ others == 0  # these stay as they are
        self.slopes: list[Array] = []
        self.levels: list[float] = []

    def add_cut(self, solution: Solution) -> None:
        program = self.host.program
        x, gradient = solution.x[: len(program.cost)], program.cost
        if program.squares is not None:
            gradient = gradient + program.squares(x) @ program.squares.matrix
        prices = solution.multipliers[: len(self.own_rows)] * ~self.own_rows
        self.slopes.append((gradient - prices @ program.rows)[self.kept])
        self.levels.append(program.value(x) - self.slopes[-1] @ x[self.kept])

    def problem(self) -> Problem:
        """Its variables are the inputs, and then the largest cut."""
        host, model, count = self.host, self.host.problem.model, len(self.inputs)
        program = host.program.with_rows(np.flatnonzero(self.own_rows))
        slopes, levels = (
            np.array(self.slopes[-SPARSE.cuts :]),
            np.array(self.levels[-SPARSE.cuts :]),
        )
        # The last cut is the cost, and the last variable is what the others add to it.
        rows = np.vstack([slopes[-1], program.rows[:, self.kept].toarray(), slopes[-1] - slopes])
        excess = np.r_[1.0, np.zeros(len(program.row_lower)), np.ones(len(levels))]
        links = read_columns(host.problem) - host.n + count + 1
        entries = sparse.coo_array(np.column_stack([rows, excess]))
        columns = np.r_[np.arange(count), links, count][entries.col]
        shape = len(rows), model.n_columns - host.n + count + 1
        low, high = (side[self.inputs] for side in host.problem.working)
        reduced = Model(
            np.r_[low, 0],
            np.r_[high, np.inf],
            np.zeros(count + 1, dtype=bool),
            tuple(
                Placement(p.network, np.searchsorted(self.inputs, p.inputs))
                for p in model.placements
            ),
            Affine(
                sparse.csr_array((entries.data, (entries.row, columns)), shape), np.zeros(len(rows))
            ),
            0,
            np.r_[program.row_lower, levels - levels[-1]],
            np.r_[program.row_upper, np.full(len(levels), np.inf)],
        )
        return prepare(reduced, np.full(count + 1, np.nan))
