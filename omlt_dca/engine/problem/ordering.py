"""Find an order in which equalities *define* variables, so that a model can be simulated.

In a chain of time steps, ``state[t + 1] == output[t]`` needs no search: it can be computed.
The variables that nothing defines are *free*, and they are all that a search has to move.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.settings import SCALING

# A coefficient this far below the largest of its row is too small to divide by.
LEAST_PIVOT = 1e-12


@dataclass
class Order:
    """Each step is a placement's number, or a list of (row, variable) to be computed together."""

    free: list[int] = field(default_factory=list)
    steps: list[int | list[tuple[int, int]]] = field(default_factory=list)


def causal_order(model: Model, least_pivot: float = LEAST_PIVOT) -> Order:
    return _Tearing(model, least_pivot).run()


class _Tearing:
    """Define what can be defined and, when stuck, free a variable.

    The *items* are the variables, then the networks. An equality waits for the items in it, and a
    network for its inputs.
    """

    def __init__(self, model: Model, least_pivot: float) -> None:
        self.least_pivot = least_pivot
        self.model, self.n = model, model.n_variables
        self.order = Order()
        self.equalities = np.flatnonzero(model.row_lower == model.row_upper)
        owner = np.arange(model.n_columns)
        for number, layers in enumerate(model.layer_columns):
            owner[layers[0].start : layers[-1].stop] = self.n + number
        matrix = model.rows.matrix[self.equalities]
        items = [
            set(owner[part].tolist()) for part in np.split(matrix.indices, matrix.indptr[1:-1])
        ]
        self.waiting = items[: len(self.equalities)]
        self.members = [set(row) for row in self.waiting]
        self.waiting += [set(placement.inputs.tolist()) for placement in model.placements]
        self.users: list[list[int]] = [[] for _ in range(self.n + len(model.placements))]
        for waiter, needs in enumerate(self.waiting):
            for item in needs:
                self.users[item].append(waiter)
        self.known = np.zeros(len(self.users), dtype=bool)
        self.downstream = np.arange(len(self.users)) >= self.n  # depends on some network
        self.ready = list(range(len(self.waiting)))
        self.stalled: list[int] = []
        self.feeds_network, self.fed_by_network = self._roles()

    def run(self) -> Order:
        model = self.model
        self._free(np.flatnonzero(model.lower == model.upper).tolist())
        while not self.known[self.n :].all():
            self._free(self._side_variables() or self._next_inputs())
        # What is left only reads the networks. Keep the unbounded for last: they are best defined.
        sides = (abs(np.array([model.lower, model.upper])) >= SCALING.horizon).sum(axis=0)
        sides -= 3 * model.integer
        for variable in np.argsort(sides, kind="stable").tolist():
            if not self.known[variable]:
                self._free([variable])
        return self.order

    def _roles(self) -> tuple[np.ndarray, np.ndarray]:
        """Which variables are copies of a network's input, and which of something it computes."""
        pairs = np.array([list(m) for m in self.members if len(m) == 2 and max(m) < self.n], int)
        pairs = pairs.reshape(-1, 2)
        links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (self.n, self.n))
        _, family = connected_components(links, directed=False)
        inputs = [int(i) for placement in self.model.placements for i in placement.inputs]
        computed = [i for m in self.members if m and max(m) >= self.n for i in m if i < self.n]
        return np.isin(family, family[inputs]), np.isin(family, family[computed])

    def _side_variables(self) -> list[int]:
        """Variables that alone keep an equality from handing one network's output to another."""
        while self.stalled:
            needs = self.waiting[self.stalled.pop()]
            side = sorted(i for i in needs if not self.feeds_network[i])
            if side and len(side) == len(needs) - 1:
                return side
        return []

    def _next_inputs(self) -> list[int]:
        """Inputs of the network that waits least for the others."""
        first = len(self.equalities)
        pending = [self.waiting[first + k] for k in np.flatnonzero(~self.known[self.n :])]
        needs = sorted(min(pending, key=lambda inputs: self.fed_by_network[list(inputs)].sum()))
        return [i for i in needs if not self.fed_by_network[i]] or needs

    def _free(self, variables: list[int]) -> None:
        self.order.free += variables
        for variable in variables:
            self._learn(variable)
        while self.ready:
            self._advance()

    def _learn(self, item: int) -> None:
        self.known[item] = True
        for waiter in self.users[item]:
            self.waiting[waiter].discard(item)
        self.ready += self.users[item]

    def _advance(self) -> None:
        """Take one wave: everything that needs only what was known before it."""
        waiters, self.ready = sorted(set(self.ready)), []
        first = len(self.equalities)
        defined: dict[int, int] = {}
        networks = [w - first for w in waiters if w >= first and not self.waiting[w]]
        for waiter in waiters:
            if waiter < first and (variable := self._defines(waiter)) is not None:
                defined.setdefault(variable, waiter)
        if defined:
            self.order.steps.append([(int(self.equalities[w]), v) for v, w in defined.items()])
        for variable, waiter in defined.items():
            self.downstream[variable] = self.downstream[list(self.members[waiter])].any()
            self._learn(variable)
        for number in networks:
            if not self.known[self.n + number]:
                self.order.steps.append(number)
                self._learn(self.n + number)

    def _defines(self, waiter: int) -> int | None:
        needs, members = self.waiting[waiter], self.members[waiter]
        if not needs or max(needs) >= self.n:
            return None
        # A total over free variables stays a row: projecting onto it treats them all alike.
        if len(members) > 2 and not self.downstream[list(members)].any():
            return None
        if len(needs) > 1:
            self.stalled.append(waiter)
            return None
        (variable,) = needs
        matrix, row = self.model.rows.matrix, self.equalities[waiter]
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        sizes = abs(matrix.data[span])
        pivot = sizes[matrix.indices[span] == variable].sum()
        return (
            None
            if self.model.integer[variable] or pivot <= self.least_pivot * sizes.max()
            else variable
        )
