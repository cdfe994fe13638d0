"""A model split into its *host*, which is sparse and linear, and the predictors that feed it.

The host's variables are x = (z, w). A *link* w_j stands for one network column that the cost or a
row reads, mostly an output. The host leaves out that the *responses*, which are the links and the
trees' outputs, are functions of z.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.problem.model import Model, Placement, first_row
from omlt_dca.network.batched import BatchedNetwork
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Layer, Matrix, Network
from omlt_dca.network.matrices import with_entries


@dataclass(frozen=True, eq=False)
class LinkedNetwork:
    """A placement as the host sees it: ``x[links] = network(z[inputs])``."""

    placement: Placement
    links: slice
    read: Array  # the links' places among the placement's own columns

    @property
    def inputs(self) -> Array:
        return self.placement.inputs

    @cached_property
    def network(self) -> Network:
        """The placement's network, with the links as its outputs."""
        network, starts = self.placement.network, np.cumsum([0, *self.placement.network.sizes[1:]])
        *hidden, last = network.layers
        if (rows := self.read - starts[-2])[0] < 0:
            chosen = picks(self.read, starts[-1])
            terms = ((k + 1, chosen[:, starts[k] : starts[k + 1]]) for k in range(len(starts) - 1))
            readout = Layer(tuple(term for term in terms if term[1].nnz), np.zeros(len(rows)))
            return Network(network.n_inputs, (*network.layers, readout))
        if len(rows) == last.size:
            return network
        own = tuple((source, matrix[rows]) for source, matrix in last.terms)
        last = replace(last, terms=own, bias=last.bias[rows])
        return Network(network.n_inputs, (*hidden, last))

    @cached_property
    def batched(self) -> BatchedNetwork:
        return BatchedNetwork(self.network, self.placement.copies)

    @cached_property
    def reads(self) -> Matrix:
        """(links, inputs), with an entry where the link may depend on the input."""
        network = self.network
        if self.placement.copies == 1 and not self.placement.formulas:
            return sparse.csr_array(np.ones((network.n_outputs, 1)) * network.reads)
        pulled = {
            len(network.layers): sparse.eye_array(network.n_outputs, dtype=bool, format="csr")
        }
        while source := max(pulled, default=0):
            layer, delta = network.layers[source - 1], pulled.pop(source)
            shares = [(s, delta @ _pattern(m)) for s, m in layer.terms]
            for earlier, share in [*shares, *((s, delta) for s in layer.operands)]:
                pulled[earlier] = pulled[earlier] + share if earlier in pulled else share
        return 1.0 * pulled.get(0, sparse.csr_array((network.n_outputs, network.n_inputs)))


def _pattern(matrix: Matrix) -> Matrix:
    matrix = matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
    return with_entries(matrix, matrix.data != 0)


class Host:
    """The split of one model.

    Attributes:
        signals: The model's signals, as functions of x.
        networks: The placements that have links, by their numbers in the model.
        responses: The columns of x that predictors define: the links, then the trees' outputs.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.n, matrix = model, model.n_variables, model.signals.matrix
        read = np.zeros(model.n_columns, dtype=bool)
        read[: self.n] = read[matrix.indices] = True
        columns, number = np.flatnonzero(read), np.cumsum(read) - 1
        self.width = len(columns)
        entries = matrix.data, number[matrix.indices], matrix.indptr
        own = sparse.csr_array(entries, (matrix.shape[0], self.width))
        self.signals = Affine(own, model.signals.offset)
        self.rows = self.signals.rows(model.layout.rows)
        starts = self.n + np.cumsum([0, *(sum(p.network.sizes[1:]) for p in model.placements)])
        ends, self.networks = np.searchsorted(columns, starts).tolist(), {}
        for k, placement in enumerate(model.placements):
            if ends[k] < ends[k + 1]:
                span = slice(ends[k], ends[k + 1])
                self.networks[k] = LinkedNetwork(placement, span, columns[span] - starts[k])
        links = np.arange(self.n, self.width)
        self.responses = np.r_[links, model.trees.outputs] if model.trees else links

    @cached_property
    def cost(self) -> Array:
        """The linear cost's weight on each of x."""
        return first_row(self.signals.matrix)

    @cached_property
    def reads(self) -> Matrix:
        """(responses, x), with an entry where the response may depend on the variable."""
        parts = [(each.reads, each.inputs[each.reads.indices]) for each in self.networks.values()]
        if trees := self.model.trees:
            parts.append((trees.reads, trees.reads.indices))
        columns = np.concatenate([np.zeros(0, int), *(own for _, own in parts)])
        starts = np.concatenate([[0], *(np.diff(reads.indptr) for reads, _ in parts)]).cumsum()
        shape = len(self.responses), self.width
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape).sign()

    @cached_property
    def wires(self) -> Matrix:
        """A row for each response, with entries at that response and at all that it reads."""
        return self.reads + picks(self.responses, self.width)

    @cached_property
    def pressure(self) -> Array:
        """For each link, 1 if the host only gains from its rise, -1 if from its fall, and else 0.

        A variable that an equality sets to a multiple of a link passes its own pressure on.
        """
        model, entries = self.model, self.rows.matrix.tocoo()
        row, column, weight = entries.row, entries.col, entries.data
        copy = ((model.row_lower == model.row_upper) & (np.diff(self.rows.matrix.indptr) == 2))[row]
        copy &= (np.bincount(row, column >= self.n, len(model.row_lower)) == 1)[row]
        likes = np.array([self.cost < 0, self.cost > 0])  # to rise, and to fall
        for way, sign in enumerate((1, -1)):
            side = np.where(sign * weight > 0, model.row_lower[row], model.row_upper[row])
            likes[way, column[np.isfinite(side) & ~copy]] = True
        likes[:, self.signals.matrix[model.layout.residuals].indices] = True
        likes[:, : self.n] |= model.network_inputs | model.features | model.integer
        indifferent = ~likes[:, : self.n].any(axis=0)
        likes[:, : self.n] |= np.isfinite([model.lower, model.upper]) & indifferent
        (variables, links), weights = (part[copy].reshape(-1, 2).T for part in (column, weight))
        likes[:, variables[np.bincount(variables)[variables] > 1]] = True
        for way in (0, 1):
            likes[way, links[likes[(weights[0] * weights[1] > 0) ^ way, variables]]] = True
        return 1 * likes[0, self.n :] - likes[1, self.n :]

    def lifted(self, z: Array) -> Array:
        """The point x with the true responses to z, or a batch of them."""
        batch = self.model.with_tree_outputs(z).reshape(self.n, int(np.prod(z.shape[1:])))
        links = [each.batched.run(batch[each.inputs])[0] for each in self.networks.values()]
        return np.concatenate([batch, *links]).reshape(self.width, *z.shape[1:])


def components(ties: Matrix) -> Array:
    """A label for each column and then for each row, shared by all that the entries connect."""
    size, starts = sum(ties.shape), np.r_[np.zeros(ties.shape[1], dtype=int), ties.indptr]
    graph = sparse.csr_array((np.ones(ties.nnz), ties.indices, starts), (size, size))
    return connected_components(graph, directed=False)[1]
