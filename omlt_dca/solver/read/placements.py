"""Place each block's network on the columns, and make the block's variables functions of them."""

from collections import Counter
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import cloudpickle
import numpy as np

from omlt_dca.compat.components import elements, member
from omlt_dca.compat.lazy import LazyVariables
from omlt_dca.engine.problem.model import Placement
from omlt_dca.formulation.record import BlockRecord
from omlt_dca.formulation.rows import row_entries
from omlt_dca.formulation.scaling import Scaling
from omlt_dca.network.edits import detach, substitute_inputs
from omlt_dca.network.graph import Network
from omlt_dca.solver.read.blocks import NetworkBlock
from omlt_dca.solver.read.columns import Columns, Form, finite, standard_repn


@dataclass(frozen=True)
class PlacedBlock:
    placement: Placement
    first: int  # the first of its network columns
    loose: frozenset[tuple[int, int]]

    def columns(self, source: int, positions: list[int]) -> list[int]:
        """The columns of some elements of a source, numbered as in a `Form`."""
        if source == 0:
            return self.placement.inputs[positions].tolist()
        start = self.first + sum(self.placement.network.sizes[1:source])
        return [~(start + position) for position in positions]

    def form(self, source: int, name: str, position: int) -> Form:
        """One element's y, its a = W x + b, or its v = y - a."""
        own = self.columns(source, [position])
        if name == "y":
            return own, [1.0], 0.0
        layer, sign = self.placement.network.layers[source - 1], 1.0 if name == "a" else -1.0
        columns, weights = ([], []) if name == "a" else (own, [1.0])
        for earlier, matrix in layer.terms:
            positions, entries = row_entries(matrix, position)
            columns += self.columns(earlier, positions.tolist())
            weights += (sign * entries).tolist()
        return columns, weights, sign * float(layer.bias[position])


class BlockPlacer:
    """Takes the scaling rows that it substitutes out of `unread`.

    Blocks with equal networks and units get one and the same `Network`, so that the engine can
    batch them by identity.
    """

    def __init__(self, columns: Columns, unread: dict[int, Any], networks: list[Network]) -> None:
        self.columns, self.unread = columns, unread
        self.placed: dict[BlockRecord, PlacedBlock] = {}
        self._representatives = _representatives(networks)
        self._in_units: dict[tuple[Any, ...], Network] = {}
        columns.hidden_form = self._hidden_form

    def place(self, view: NetworkBlock) -> None:
        record, columns = view.record, self.columns
        forms = self._inputs(record.inputs, record.inputs in view.plain_ends)
        free = record.extra_inputs + [record.variable(*element) for element in view.loose]
        forms += [([columns.place(variable)], [1.0], 0.0) for variable in free]
        network = self._network(view, forms)
        first = columns.add_network(network, [form[0][0] for form in forms])
        placed = PlacedBlock(columns.placements[-1], first, frozenset(view.loose))
        self.placed[record] = placed
        for variable, floor in view.bounded:
            columns.keep_bounds(variable, floor)
        self._outputs(record.outputs, record.outputs in view.plain_ends, placed)
        for variable, side in view.auxiliaries:  # the pair implies their bounds
            repn = standard_repn(side, variable)
            columns.derive(
                variable, columns.linear(repn.linear_vars, repn.linear_coefs, repn.constant)
            )

    def vanishes(self, repn: Any, owner: Any) -> bool:
        """Whether an expression's nonlinear part is a sum of products y v, which are all 0.

        PyROS makes such rows and objectives out of ``needs_complementarity``.
        """
        if not all(isinstance(v.parent_component(), LazyVariables) for v in repn.nonlinear_vars):
            return False
        part = standard_repn(repn.nonlinear_expr, owner, quadratic=True)
        if part.nonlinear_expr is not None or part.linear_vars or part.constant:
            return False
        for product in part.quadratic_vars:
            (*one, first), (*other, second) = (
                (v.index(), *v.parent_component().owner) for v in product
            )
            if one != other or {first, second} != {"y", "v"} or not self._hidden_form(product[0]):
                return False
        return True

    def _inputs(self, end: Scaling, plain: bool) -> list[Form]:
        forms, inputs, scaled = [], elements(end.old), elements(end.new)
        for position, key in enumerate(end.keys):
            # A fixed input keeps its column, with equal bounds, so that its network can be shared.
            self.columns.place(inputs[key])
            self._substitute(end, plain, position)
            forms.append(self.columns.form(scaled[key]))
        return forms

    def _outputs(self, end: Scaling, plain: bool, placed: PlacedBlock) -> None:
        last, scaled = len(placed.placement.network.layers), elements(end.old)
        for position, key in enumerate(end.keys):
            if (last, position) not in placed.loose:
                self.columns.derive(scaled[key], placed.form(last, "y", position))
                self.columns.keep_bounds(scaled[key])
            self._substitute(end, plain, position)

    def _substitute(self, end: Scaling, plain: bool, position: int) -> None:
        """If a scaling row makes one variable an affine copy of another, that needs no column."""
        key = end.keys[position]
        old, new = elements(end.old)[key], elements(end.new)[key]
        if plain and end.change is not None and new.is_continuous():
            change: tuple[float, float] | None = end.change[position]
        else:
            row = member(end.rows, key)
            if plain:
                self.unread[id(row)] = row
            usable = id(row) in self.unread and new.is_continuous()
            if change := _unit_change(row, old, new) if usable else None:
                del self.unread[id(row)]
        if change is not None:
            self.columns.derive(new, self.columns.linear([old], change[:1], change[1]))
            self.columns.keep_bounds(new)

    def _network(self, view: NetworkBlock, forms: list[Form]) -> Network:
        """The block's network as a function of its input columns."""
        factors, offsets = tuple(form[1][0] for form in forms), tuple(form[2] for form in forms)
        key = self._representatives[view.network], tuple(view.loose), factors, offsets
        if key not in self._in_units:
            network = detach(key[0], view.loose)
            self._in_units[key] = substitute_inputs(network, np.array(factors), np.array(offsets))
        return self._in_units[key]

    def _hidden_form(self, variable: Any) -> Form | None:
        group = variable.parent_component()
        if not isinstance(group, LazyVariables):
            return None
        record, source, name = group.owner
        placed = self.placed.get(record)
        if placed is None or (source, variable.index()) in placed.loose:
            return None
        return placed.form(source, name, variable.index())


def _representatives(networks: list[Network]) -> dict[Network, Network]:
    """For each network, the first with its weights: a file may be loaded once for each block."""
    distinct = dict.fromkeys(networks)
    shapes = Counter(tuple(network.sizes) for network in distinct)
    firsts: dict[bytes, Network] = {}
    return {
        network: firsts.setdefault(_digest(network), network)
        if shapes[tuple(network.sizes)] > 1
        else network
        for network in distinct
    }


def _digest(network: Network) -> bytes:
    layers = [(k.terms, k.bias, k.activation, k.operands) for k in network.layers]
    return blake2b(cloudpickle.dumps(layers)).digest()


def _unit_change(row: Any, old: Any, new: Any) -> tuple[float, float] | None:
    """The (factor, offset) for which the row says  new == factor * old + offset,  if it does."""
    fixed, old.fixed = old.fixed, False  # Pyomo would fold a fixed variable into the constant
    try:
        repn = standard_repn(row.body, row)
    finally:
        old.fixed = fixed
    weights = dict(zip(map(id, repn.linear_vars), repn.linear_coefs, strict=True))
    if not row.equality or not repn.is_linear() or set(weights) != {id(old), id(new)}:
        return None
    pivot = weights[id(new)]
    _, (factor,), offset = finite(
        ([], [-weights[id(old)] / pivot], (row.ub - repn.constant) / pivot), row
    )
    return factor, offset
