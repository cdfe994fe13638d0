"""DCA's sub-problem in few variables, for one pattern and one set of relaxed neurons.

A neuron has the input a, the output y >= 0 and the slack v = y - a >= 0. With its pattern sigma in
{0, 1} and tau = 2 sigma - 1, write y = sigma a + s. Then

    y, v >= 0   <=>   s >= 0 and s + tau a >= 0 (the *sign row*),        u = y + v = tau a + 2 s.

The surplus s is held at 0 outside the relaxed set, so everything is affine in x = (z, s[relaxed]).
Around the anchor a_k, the sub-problem minimises  cost + sum(rho / 4 u^2 - rho / 2 a_k a).
With no relaxed neuron and no penalty, that is the program of one linear region.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import Program, Solution, Status
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.network.derivatives import Affine, adjoint, linearise
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import add_entries, scale_rows, stack_columns, stack_rows, to_dense

NONE = np.zeros(0, dtype=int)


@dataclass(frozen=True)
class Iterate:
    """A solution of the sub-problem, spread out over all the neurons."""

    z: Array
    a: Array
    surplus: Array  # s
    overlap: Array  # min(y, v)
    cost: float  # the elastic program's is the sum of its slacks
    multipliers: Array  # of the model's rows
    sign_multipliers: Array  # nu
    reduced: Array  # of z
    surplus_costs: Array  # the reduced cost of s

    @cached_property
    def products(self) -> Array:
        """y v for each neuron."""
        return self.overlap * (self.overlap + abs(self.a))


class Condensed:
    """`elastic` replaces the cost by the total amount by which the model's rows are missed."""

    def __init__(
        self,
        problem: Problem,
        pattern: Array,
        relaxed: Array = NONE,
        rho: Array | None = None,
        elastic: bool = False,
    ) -> None:
        self.problem, self.pattern, self.relaxed = problem, pattern, relaxed
        self.rho, self.elastic = rho, elastic
        self.tau = np.where(pattern, 1.0, -1.0)
        self.signed = np.flatnonzero(problem.unstable)
        self.neurons, self.signals = linearise(
            problem.network, pattern, relaxed, dense=problem.dense
        )
        self.n, self.width = problem.model.n_variables, problem.model.n_variables + len(relaxed)
        self.program = self._elastic(self._program()) if elastic else self._program()

    def cost(self, anchor: Array | None) -> Array:
        """The program's linear cost around an anchor."""
        if self.rho is None or anchor is None:
            return self.program.cost
        return self.program.cost - (self.rho / 2 * anchor) @ self.neurons.matrix

    def guess(self, z: Array, last: Iterate | None) -> Solution:
        """A start for the solver: the last iterate's active set, if there is one."""
        x, reduced = np.zeros((2, len(self.program.cost)))
        x[: self.n] = z
        if last is None:
            reduced[: self.n] = (z <= self.problem.model.lower) * 1.0 - (
                z >= self.problem.model.upper
            )
            return Solution(Status.OPTIMAL, x, np.zeros(len(self.program.row_lower)), reduced)
        reduced[: self.n] = last.reduced
        x[self.n : self.width] = last.overlap[self.relaxed]
        multipliers = np.concatenate([last.multipliers, last.sign_multipliers[self.signed]])
        return Solution(Status.OPTIMAL, x, multipliers, reduced)

    def read(self, solution: Solution, anchor: Array | None) -> Iterate:
        """Expand a solution, and price every neuron's surplus with one backward pass."""
        model, x = self.problem.model, solution.x[: self.width]
        a, signals = self.neurons(x), self.signals(x)
        surplus, nu = np.zeros((2, len(a)))
        surplus[self.relaxed] = x[self.n :]
        multipliers, nu[self.signed] = np.split(solution.multipliers, [len(model.row_lower)])
        seed = model.layout.lagrangian_seed(signals, multipliers)
        if self.elastic:
            seed[model.layout.objective] = 0
        direct, own = -self.tau * nu, -nu
        if self.rho is not None and anchor is not None:
            pull = self.rho * (self.tau * a + 2 * surplus)
            direct, own = direct + (self.tau * pull - self.rho * anchor) / 2, own + pull
        surplus_costs = adjoint(self.problem.network, self.pattern, seed, direct) + own
        overlap = np.maximum(surplus + np.minimum(self.tau * a, 0), 0)
        cost = solution.x[self.width :].sum() if self.elastic else model.cost(signals)
        z, reduced = self.problem.clip(x[: self.n]), solution.reduced[: self.n]
        return Iterate(z, a, surplus, overlap, float(cost), multipliers, nu, reduced, surplus_costs)

    def _program(self) -> Program:
        model, signed, relaxed = self.problem.model, self.signed, self.relaxed
        rows = self.signals.rows(model.layout.rows)
        turned = scale_rows(self.neurons.matrix[signed], self.tau[signed])
        turned_offset = (self.tau * self.neurons.offset)[signed]
        own = np.searchsorted(signed, relaxed), np.arange(self.n, self.width)
        signs = add_entries(turned, *own, 1.0)
        squares = [self.signals.rows(model.layout.residuals)] if model.n_residuals else []
        if self.rho is not None:
            weight = np.sqrt(self.rho[signed] / 2)
            u = add_entries(signs.copy(), *own, 1.0)
            squares.append(Affine(scale_rows(u, weight), weight * turned_offset))
        return Program(
            to_dense(self.signals.matrix[[model.layout.cost]])[0],
            stack_rows([rows.matrix, signs]),
            np.concatenate([model.row_lower - rows.offset, -turned_offset]),
            np.concatenate([model.row_upper - rows.offset, np.full(len(signed), np.inf)]),
            np.concatenate([model.lower, np.zeros(len(relaxed))]),
            np.concatenate([model.upper, np.full(len(relaxed), np.inf)]),
            _join(squares),
        )

    def _elastic(self, program: Program) -> Program:
        model = self.problem.model
        low, high = (np.flatnonzero(np.isfinite(s)) for s in (model.row_lower, model.row_upper))
        count = len(low) + len(high)
        slacks = sparse.csr_array(
            (np.repeat([1.0, -1.0], [len(low), len(high)]), (np.r_[low, high], np.arange(count))),
            (program.rows.shape[0], count),
        )
        return Program(
            np.concatenate([np.zeros(self.width), np.ones(count)]),
            stack_columns([program.rows, slacks]),
            program.row_lower,
            program.row_upper,
            np.concatenate([program.lower, np.zeros(count)]),
            np.concatenate([program.upper, np.full(count, np.inf)]),
        )


def _join(parts: list[Affine]) -> Affine | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    return Affine(stack_rows([p.matrix for p in parts]), np.concatenate([p.offset for p in parts]))
