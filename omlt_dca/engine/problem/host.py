"""A problem split into its *host*, a sparse program, and the networks that feed it.

The host's variables are x = (z, w). A *link* w_j stands for one network column that the cost or a
row reads, mostly an output. What the host leaves out is that

    w = f(z),    the true forward pass.

A *part* is a set of inputs and links that the networks tie together: one block, as a rule.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.engine.backends.program import Program, picks
from omlt_dca.engine.problem.joint_network import lift
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.network.bounds import interval_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.matrices import scale_columns, to_dense


class Host:
    """The split of one problem.

    Attributes:
        program: The host, over x. Each link is held only by its interval bounds.
        offset: The true cost is the program's plus this.
        network: f, from all the variables z to the links.
        pressed_down, pressed_up: Masks of the links that the host may prefer lower, or higher,
            than f(z). Only those sides of ``w = f(z)`` need to be enforced.
    """

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        self.problem, self.n = problem, model.n_variables
        links = read_columns(problem)
        selected = Affine(picks(links, model.n_columns), np.zeros(len(links)))
        self.network = lift(replace(model, signals=selected, n_residuals=0), problem.dense)[0]
        matrix = model.signals.matrix[:, np.r_[np.arange(self.n), links]]
        signals, first = Affine(matrix, model.signals.offset), 1 + model.n_residuals
        low, high = interval_bounds(self.network, model.lower, model.upper)[-1]
        self.offset = float(signals.offset[0])
        self.program = Program(
            to_dense(matrix[:1])[0],
            matrix[first:],
            model.row_lower - signals.offset[first:],
            model.row_upper - signals.offset[first:],
            np.r_[model.lower, low],
            np.r_[model.upper, high],
            signals.rows(slice(1, first)) if model.n_residuals else None,
        )
        self.pressed_down, self.pressed_up = self._pressure(1), self._pressure(-1)

    @property
    def n_links(self) -> int:
        return self.network.n_outputs

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The part of each variable (-1 if it feeds no link), and the part of each link."""
        labels = _components(self.network)
        _, of_links = np.unique(
            of_outputs := labels[len(labels) - self.n_links :], return_inverse=True
        )
        numbers = np.full(len(labels), -1)
        numbers[of_outputs] = of_links
        return numbers[labels[: self.n]], of_links

    @property
    def n_parts(self) -> int:
        return int(self.parts[1].max(initial=-1)) + 1

    @cached_property
    def inputs(self) -> Array:
        """A mask of the variables that feed a link."""
        return self.parts[0] >= 0

    def lifted(self, z: Array) -> Array:
        """(z, f(z)), for one point or a batch."""
        return np.concatenate([z, self.network.forward(z)])

    def misses(self, x: Array) -> Array:
        """By how much each link of x differs from f(z), on the sides that matter."""
        excess = self.network.forward(x[: self.n]) - x[self.n : self.n + self.n_links]
        return np.maximum(excess * self.pressed_down, -excess * self.pressed_up)

    def tangent(self, z: Array, around: Array | None = None) -> Affine:
        """The linearisation of f at z, by one backward pass with a sparse row for each link.

        With a batch of points `around` z, each activation's slope is its mean over them. The plane
        still passes through (z, f(z)), but follows the trend of f and not its ripples.
        """
        layers = self.network.layers
        before, after = self.network.trace(z[:, None] if around is None else around)
        pulled: dict[int, Matrix] = {len(layers): sparse.eye_array(self.n_links, format="csr")}
        while source := max(pulled, default=0):
            layer, delta = layers[source - 1], pulled.pop(source)
            slopes = layer.function.slopes(after[source], *layer.arguments(before[source], after))
            means = (np.broadcast_to(s, after[source].shape).mean(axis=1) for s in slopes)
            own, *others = (scale_columns(delta, mean) for mean in means)
            shares = [(earlier, sparse.csr_array(own @ matrix)) for earlier, matrix in layer.terms]
            for earlier, share in [*shares, *zip(layer.operands, others, strict=True)]:
                pulled[earlier] = pulled[earlier] + share if earlier in pulled else share
        jacobian = pulled.get(0, sparse.csr_array((self.n_links, self.n)))
        return Affine(jacobian, self.network.forward(z) - jacobian @ z)

    def _pressure(self, sign: int) -> Array:
        """The links whose rise (sign 1) or fall (sign -1) can raise the cost or break a row."""
        program = self.program
        pressed = sign * program.cost > 0
        entries = program.rows.tocoo()
        rising = sign * entries.data > 0
        limits = np.where(rising, program.row_upper[entries.row], program.row_lower[entries.row])
        pressed[entries.col[np.isfinite(limits)]] = True
        if program.squares is not None:
            pressed[program.squares.matrix.indices] = True
        return pressed[self.n :]


def read_columns(problem: Problem) -> Array:
    """The networks' columns that the cost or a row reads."""
    columns = problem.model.signals.matrix.indices
    return np.unique(columns[columns >= problem.model.n_variables])


def _components(network: Network) -> Array:
    """A label for each element of each source, shared by those that a weight or a product ties."""
    starts = np.cumsum([0, *network.sizes])
    ends: list[Array] = [np.zeros((2, 0), dtype=int)]
    for source, layer in enumerate(network.layers, 1):
        for earlier, matrix in layer.terms:
            ends.append(np.array(matrix.nonzero()) + starts[[source, earlier], None])
        ends += [np.arange(layer.size) + starts[[source, k], None] for k in layer.operands]
    edges = np.hstack(ends)
    graph = sparse.coo_array((np.ones(edges.shape[1], np.int8), tuple(edges)), (starts[-1],) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])
