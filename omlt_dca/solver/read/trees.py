"""Read a block's trees from their arrays, as long as their rows stand as they were written."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from omlt_dca.compat.components import member, restricted
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.trees.model import PlacedCategory, TreeModel
from omlt_dca.formulation.record import BlockRecord, TreeComponents
from omlt_dca.network.graph import Array
from omlt_dca.network.steps import SteppedNetwork
from omlt_dca.network.tree_rows import TreeRows
from omlt_dca.network.trees import Ensemble, side_by_side
from omlt_dca.solver.read.columns import Columns
from omlt_dca.solver.read.parts import Parts


@dataclass(frozen=True)
class TakenTrees:
    """One ensemble, with the `rows` that it stands for if they were written."""

    record: BlockRecord
    ensemble: Ensemble
    own: TreeComponents
    rows: list[Any]


def take_trees(record: BlockRecord, parts: Parts) -> list[TakenTrees]:
    """Take the rows of each ensemble that was not edited out of `parts`."""
    network = record.definition.network
    if not isinstance(network, SteppedNetwork) or not network.stages:
        return []
    unwritten, taken = parts.take_unwritten(record.tree_blocks), []
    for stage, own in zip(network.stages, record.trees, strict=True):
        rows = [] if unwritten else _take_rows(own, parts)
        if rows is not None:
            taken.append(TakenTrees(record, stage.ensemble, own, rows))
    return taken


def _take_rows(own: TreeComponents, parts: Parts) -> list[Any] | None:
    if not own.rows:  # deactivated before it was written
        return None
    for component in own.rows:
        parts.write(component)
    rows = [member(component, k) for component in own.rows for k in component.index_set()]
    groups = {v.parent_component() for v in own.columns[:1] + own.columns[-1:]}
    domains = {"below": pyo.Binary, "flow": pyo.UnitInterval}
    edited = any(restricted(group, domains.get(group.local_name)) for group in groups)
    if edited or not all(id(row) in parts.rows and not row.rewritten for row in rows):
        return None
    return [parts.rows.pop(id(row)) for row in rows]


class TreeReader:
    """Make it when the rest is read, and then read `shared_rows` too.

    Those are the rows of trees whose binaries or flows the user's own rows read.
    """

    def __init__(self, taken: list[TakenTrees], columns: Columns) -> None:
        self.columns = columns
        used = [any(id(v) in columns.places for v in each.own.columns) for each in taken]
        self.shared_rows = [row for each in compress(taken, used) for row in each.rows]
        self.taken = [each for each, flag in zip(taken, used, strict=True) if not flag]
        self._forms = [self._unit_changes(each.own.features) for each in self.taken]

    def model(self, host: Model) -> TreeModel | None:
        if not self.taken:
            return None
        ensembles = [
            each.ensemble.substituted(*form, host.n_variables)
            for each, form in zip(self.taken, self._forms, strict=True)
        ]
        outputs = [self.columns.place(v) for each in self.taken for v in each.own.outputs]
        records = dict.fromkeys(each.record for each in self.taken)
        categories = [category for record in records for category in self._categories(record)]
        return TreeModel(host, side_by_side(ensembles), np.array(outputs), tuple(categories))

    def values(self, z: Array) -> list[tuple[Any, float]]:
        """The binaries and flows of the trees that were written."""
        entries: list[tuple[Any, float]] = []
        for each, (places, factor, offset) in zip(self.taken, self._forms, strict=True):
            if each.own.columns:
                values = TreeRows(each.ensemble).values(factor * z[places] + offset)
                entries += zip(each.own.columns, values.tolist(), strict=True)
        return entries

    def _unit_changes(self, variables: list[Any]) -> tuple[Array, Array, Array]:
        """Each variable as ``factor * z[place] + offset``."""
        forms = [self.columns.form(variable) for variable in variables]
        places, factors, offsets = (np.ravel(part) for part in zip(*forms, strict=True))
        return places, factors, offsets

    def _categories(self, record: BlockRecord) -> list[PlacedCategory]:
        network, placed = record.definition.network, []
        assert isinstance(network, SteppedNetwork)
        indicators = map(self.columns.place, record.extra_inputs)
        for category in network.categories:
            (place,), (factor,), offset = self.columns.form(record.variable(0, category.input))
            own = np.array([next(indicators) for _ in category.values])
            placed.append(PlacedCategory(place, (category.values - offset) / factor, own))
        return placed
