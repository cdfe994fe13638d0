"""Solve the blocks of OMLT's own network formulations as ours, and fill in their variables."""

from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from omlt_dca.compat.omlt_names import SCALING_ROWS, network_definition
from omlt_dca.engine.runtime.limits import Limits
from omlt_dca.formulation.record import BlockRecord
from omlt_dca.formulation.scaling import Scaling
from omlt_dca.solver.outcome import Entries
from omlt_dca.solver.read.blocks import NetworkBlock
from omlt_dca.solver.read.columns import Columns, all_bounds
from omlt_dca.solver.read.omlt_layers import OmltLayers, Unrecognised
from omlt_dca.solver.read.placements import PlacedBlock
from omlt_dca.solver.read.survey import Survey


class OmltNetworkBlock(NetworkBlock):
    """One of OMLT's blocks, as `BlockPlacer` sees one of ours that nobody has edited."""

    def __init__(self, block: Any, layers: OmltLayers) -> None:
        self.block, self.layers, self.network = block, layers, layers.network
        sides = (block.inputs, block.scaled_inputs), (block.scaled_outputs, block.outputs)
        inputs, outputs = (
            Scaling(old, new, block.component(name), list(old), None)
            for (old, new), name in zip(sides, SCALING_ROWS, strict=True)
        )
        self.record = BlockRecord(cast(Any, None), self.network, inputs, outputs)
        self.loose, self.bounded, self.auxiliaries, self.plain_ends = [], [], [], []


class OmltBlocks:
    """Takes the rows of each block that states a plain network out of `unread`.

    Any other block stays rows like the user's own, and `remarks` says why. `pairs` are the
    survey's, less those that were taken.
    """

    def __init__(self, survey: Survey, unread: dict[int, Any], limits: Limits) -> None:
        pairs = {id(pair.component): pair for pair in survey.pairs}
        found, reasons = [], []
        groups = dict.fromkeys(row.parent_component() for row in survey.rows)
        for block in dict.fromkeys(group.parent_block() for group in groups):
            if network_definition(block) is None:
                continue
            try:
                found.append(OmltNetworkBlock(block, OmltLayers(block, unread, pairs, limits)))
            except Unrecognised as reason:
                reasons.append((block, str(reason)))
            except (AttributeError, KeyError):
                reasons.append((block, "some of its components were renamed or deleted"))
        self.blocks: list[OmltNetworkBlock] = []
        read = _variables_read(survey, found, limits)
        for view in found:
            if shared := [a.variable for a in view.layers.auxiliaries if id(a.variable) in read]:
                reasons.append((view.block, f"the model reads '{shared[0].name}'"))
                continue
            self.blocks.append(view)
            for row in view.layers.rows:
                del unread[id(row)]
            for pair in view.layers.pairs:
                del pairs[id(pair.component)]
        self.pairs = list(pairs.values())
        self.remarks = [
            f"'{block.name}' was solved row by row, which is slow, because {reason}. "
            "Build it with ComplementarityReluFormulation to have it solved as a network."
            for block, reason in reasons[:1]
        ]
        self._variables = [
            variable
            for view in self.blocks
            for group in view.block.component_objects(pyo.Var)
            if group is not view.block.inputs and group is not view.block.outputs
            for variable in group.values()
        ]
        self._first_state = self._state()
        models = dict.fromkeys(view.block.model() or view.block for view in self.blocks)
        self._named = [
            (e, e.expr) for m in models for e in m.component_data_objects(pyo.Expression)
        ]

    def unchanged(self) -> bool:
        """Whether the same blocks would be recognised, given the same rows and pairs."""
        numbers = (pair for view in self.blocks for pair in view.layers.numbers)
        return (
            not self.remarks
            and all(leaf.is_fixed() and leaf() == value for leaf, value in numbers)
            and all(each.expr is expression for each, expression in self._named)
            and self._state() == self._first_state
        )

    def _state(self) -> tuple[bytes, list[Any]]:
        kinds = [(id(variable.domain), variable.fixed) for variable in self._variables]
        return np.array(all_bounds(self._variables)).tobytes(), kinds

    def derive(self, columns: Columns, placed: dict[BlockRecord, PlacedBlock]) -> None:
        """Make the placed blocks' neurons functions of the columns, which any row may then read."""
        for view in self.blocks:
            own = placed[view.record]
            for variable, source, name, position in view.layers.variables:
                if source:
                    columns.derive(variable, own.form(source, name, position), None)
                else:
                    columns.derive(variable, columns.form(view.record.variable(0, position)), None)
            for variable in view.layers.bounded:
                columns.keep_bounds(variable)

    def values(self, entries: Iterable[tuple[Any, float]]) -> Entries:
        """The binaries and other auxiliaries that go with the neurons' values in `entries`."""
        known = {id(variable): value for variable, value in entries} if self.blocks else {}
        filled = []
        for view in self.blocks:
            inputs = [known[id(variable)] for variable in view.record.inputs.new.values()]
            before, after = view.network.trace(np.array(inputs))
            sources = [np.r_[values, 1.0] for values in after]
            for each in view.layers.auxiliaries:
                value = each.on if before[each.source][each.position] > 0 else each.off
                if isinstance(value, np.ndarray):
                    value = float(value @ sources[each.source - 1])
                filled.append((each.variable, value))
        return filled


def _variables_read(survey: Survey, found: list[OmltNetworkBlock], limits: Limits) -> set[int]:
    """The ids of the variables that the model reads outside the blocks' networks."""
    if not any(view.layers.auxiliaries for view in found):
        return set()
    taken = {id(row) for view in found for row in view.layers.rows}
    read: set[int] = set()
    for expression in _expressions(survey, taken):
        limits.check()
        for variable in identify_variables(expression):
            logical = variable.is_logical_type()
            read.add(id(variable.get_associated_binary() if logical else variable))
    return read


def _expressions(survey: Survey, taken: set[int]) -> Iterator[Any]:
    yield from (row.expr for row in survey.rows if id(row) not in taken)
    yield from (side for pair in survey.pairs for side in (pair.x, pair.g))
    if survey.objective is not None:
        yield survey.objective.expr
    for scope in survey.scopes:
        yield from (each.expr for each in scope.rows + scope.statements)
        yield from (variable for each in scope.ordered_sets for variable in each.get_variables())
