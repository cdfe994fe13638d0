"""DCA's sub-problem where the model is curved: the same variables, in a nonlinear program.

As in `condensed.py`, a ReLU's output is y = sigma a + s, its sign row is s + tau a >= 0, and
u = tau a + 2 s. The variables are x = (z, s[relaxed]), and then the slacks of an elastic program.
Everything between them and the rows stays inside one smooth network.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.nonlinear_program import NonlinearProgram
from omlt_dca.engine.backends.program import Program, Solution, Status, picks, widened
from omlt_dca.engine.local.condensed import NONE, Condensed, Iterate
from omlt_dca.engine.local.settings import CURVED
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.network.graph import Array, Layer, Matrix, Network
from omlt_dca.network.matrices import SMALL_MATRIX, stack_columns, to_dense


class CurvedRegion:
    """`elastic` replaces the cost by the total amount by which the model's rows are missed."""

    def __init__(
        self,
        problem: Problem,
        pattern: Array,
        z: Array,
        relaxed: Array = NONE,
        rho: Array | None = None,
        anchor: Array | None = None,
        elastic: bool = False,
    ) -> None:
        model = problem.model
        self.problem, self.pattern, self.relaxed, self.elastic = problem, pattern, relaxed, elastic
        self.tau, self.signed = np.where(pattern, 1.0, -1.0), np.flatnonzero(problem.unstable)
        sides = [
            np.flatnonzero(np.isfinite(s) & elastic) for s in (model.row_lower, model.row_upper)
        ]
        self.slack_rows, self.slack_signs = (
            np.r_[*sides],
            np.repeat([1.0, -1.0], [*map(len, sides)]),
        )
        self.n, self.width = model.n_variables, model.n_variables + len(relaxed)
        self.size = self.width + len(self.slack_rows)
        self.dense = has_dense_jacobians(problem)
        self.pairs: dict[int, slice] = {}  # the source of each layer of a, with y next to it
        layers = self._open_layers()
        last, n_residuals = self._outputs(layers.pop(), rho, anchor)
        most = np.full(self.size - self.n, np.inf)
        self.program = NonlinearProgram(
            Network(self.size, (*layers, last)),
            n_residuals,
            np.r_[model.row_lower, np.zeros(len(self.signed))],
            np.r_[model.row_upper, np.full(len(self.signed), np.inf)],
            np.r_[np.where(model.integer, z, model.lower), np.zeros(len(most))],
            np.r_[np.where(model.integer, z, model.upper), most],
            self.dense,
        )

    def guess(self, z: Array, last: Iterate | None) -> Solution:
        x, multipliers = np.zeros(self.size), np.zeros(len(self.program.row_lower))
        x[: self.n] = z
        if last is not None:
            x[self.n : self.width] = last.overlap[self.relaxed]
            multipliers = np.r_[last.multipliers, last.sign_multipliers[self.signed]]
        if self.elastic:
            program = self.program
            rows = np.nan_to_num(program.rows(x))
            missed = (np.clip(rows, program.row_lower, program.row_upper) - rows)[self.slack_rows]
            x[self.width :] = np.maximum(missed * self.slack_signs, 0)
        return Solution(Status.OPTIMAL, x, multipliers, np.zeros(self.size))

    def read(self, solution: Solution, rho: Array | None) -> Iterate:
        """Expand a solution, and price every neuron's surplus with one backward pass."""
        model, program, x = self.problem.model, self.program, solution.x
        point = program.at(x)
        adjoints = point.adjoints(program.seed(x, 1.0, solution.multipliers))
        a, surplus, nu, costs = np.zeros((4, len(self.pattern)))
        for source, place in self.pairs.items():
            a[place], costs[place] = point.after[source], adjoints[source + 1]
        surplus[self.relaxed] = x[self.n : self.width]
        multipliers, nu[self.signed] = np.split(solution.multipliers, [len(model.row_lower)])
        costs += (0 if rho is None else rho * (self.tau * a + 2 * surplus)) - nu
        # A barrier method stops short of a sign row that binds, which its multiplier gives away.
        a[(nu > abs(a)) & (surplus == 0)] = 0
        overlap = np.maximum(surplus + np.minimum(self.tau * a, 0), 0)
        signals = point.outputs[: model.layout.objective.stop]
        cost = x[self.width :].sum() if self.elastic else model.cost(signals)
        if rho is not None:
            cost -= self.anchor_weights @ a
        reduced = solution.reduced[: self.n]
        return Iterate(
            x[: self.n], a, surplus, overlap, float(cost), multipliers, nu, reduced, costs
        )

    def _open_layers(self) -> list[Layer]:
        """The problem's layers, with each layer of ReLUs as two linear ones: a, and then y."""
        network, renumbered, layers = self.problem.network, [0], []
        for source, layer in enumerate(network.layers, 1):
            terms = tuple((renumbered[s], m if s else self._padded(m)) for s, m in layer.terms)
            operands = tuple(renumbered[s] for s in layer.operands)
            if (place := network.neurons.get(source)) is None:
                layers.append(replace(layer, terms=terms, operands=operands))
            else:
                layers.append(Layer(terms, layer.bias))
                self.pairs[len(layers)] = place
                gate = picks(np.arange(layer.size), layer.size, self.pattern[place])
                surplus = ((0, self._surplus[place]),) if len(self.relaxed) else ()
                layers.append(Layer(((len(layers), gate), *surplus), np.zeros(layer.size)))
            renumbered.append(len(layers))
        return layers

    def _outputs(
        self, signals: Layer, rho: Array | None, anchor: Array | None
    ) -> tuple[Layer, int]:
        """The last layer: cost, residuals, weighted u, rows and sign rows.

        Also return how many of those are squared.
        """
        layout, signed = self.problem.model.layout, self.signed
        first_row = 1 if self.elastic else layout.rows.start + (0 if rho is None else len(signed))
        first_sign = first_row + len(self.problem.model.row_lower)
        kept = np.arange(layout.rows.start if self.elastic else 0, signals.size)
        places = np.where(kept < layout.rows.start, kept, kept - layout.rows.start + first_row)
        count = first_sign + len(signed)
        spread = _scatter(places, kept, 1.0, (count, signals.size))
        terms = {source: spread @ matrix for source, matrix in signals.terms}

        by_neuron = count, len(self.pattern)
        on_s = _scatter(first_sign + np.arange(len(signed)), signed, 1.0, by_neuron)
        on_a = on_s * self.tau
        if rho is not None and anchor is not None:
            u = layout.rows.start + np.arange(len(signed))
            weighted = _scatter(u, signed, np.sqrt(rho[signed] / 2), by_neuron)
            self.anchor_weights = -rho / 2 * anchor
            tangent = _scatter(0 * signed, signed, self.anchor_weights[signed], by_neuron)
            on_a, on_s = on_a + weighted * self.tau + tangent, on_s + 2 * weighted
        on_a = sparse.csc_array(on_a)
        terms |= {source: on_a[:, place].tocsr() for source, place in self.pairs.items()}
        if self.size > self.n:
            slacks = np.tile(np.arange(self.width, self.size), 2)
            rows = np.r_[first_row + self.slack_rows, 0 * self.slack_rows]
            values = np.r_[self.slack_signs, abs(self.slack_signs)]
            own = on_s @ self._surplus + _scatter(rows, slacks, values, (count, self.size))
            terms[0] = terms[0] + own if 0 in terms else own
        stored = tuple((source, self._stored(matrix)) for source, matrix in terms.items())
        return Layer(stored, spread @ signals.bias), first_row - 1

    @property
    def _surplus(self) -> Matrix:
        """The map from x to every neuron's s."""
        shape = len(self.pattern), self.size
        return _scatter(self.relaxed, np.arange(self.n, self.width), 1.0, shape)

    def _padded(self, matrix: Matrix) -> Matrix:
        if self.size == self.n:
            return matrix
        if sparse.issparse(matrix):
            return widened(matrix, self.size)
        return stack_columns([matrix, np.zeros((len(matrix), self.size - self.n))])

    def _stored(self, matrix: Matrix) -> Matrix:
        small = self.dense and matrix.shape[0] * matrix.shape[1] <= SMALL_MATRIX
        return to_dense(matrix) if small else matrix


def has_dense_jacobians(problem: Problem) -> bool:
    """Whether a nonlinear solve is quicker with dense algebra."""
    return problem.dense or problem.model.n_variables <= CURVED.dense_variables


def _scatter(rows: Array, columns: Array, values: Array | float, shape: tuple[int, int]) -> Matrix:
    return sparse.csr_array((np.ones(len(rows)) * values, (rows, columns)), shape)


def region_program(problem: Problem, z: Array) -> Program:
    """The program of z's region, with the integers free. Where that is curved, its tangent at z."""
    pattern = problem.neuron_inputs(z) > 0
    if problem.network.piecewise_linear:
        return Condensed(problem, pattern).program
    tangent = CurvedRegion(problem, pattern, z).program.linearised(z)
    # A tangent says little far away, and may fall without end where the model does not.
    reach = np.maximum(problem.working[1] - problem.working[0], 1)
    lower, upper = problem.model.lower, problem.model.upper
    return replace(tangent, lower=np.fmax(lower, z - reach), upper=np.fmin(upper, z + reach))
