"""Read a block's trees from their arrays, as long as their rows stand as they were written."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from omlt_dca.compat.components import member, restricted
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.trees import Trees
from omlt_dca.formulation.record import BlockRecord, TreeComponents
from omlt_dca.network.graph import Array
from omlt_dca.network.tree_rows import TreeRows
from omlt_dca.network.trees import side_by_side
from omlt_dca.solver.read.columns import Columns
from omlt_dca.solver.read.parts import Parts


def take_trees(record: BlockRecord, parts: Parts) -> list[TreeComponents]:
    """Take the rows of each ensemble that was not edited out of `parts`."""
    unwritten = parts.take_unwritten(record.tree_blocks)
    return [own for own in record.trees if unwritten or _take_rows(own, parts)]


def _take_rows(own: TreeComponents, parts: Parts) -> bool:
    if not own.rows:  # deactivated before it was written
        return False
    groups = {v.parent_component() for v in own.columns[:1] + own.columns[-1:]}
    domains = {"below": pyo.Binary, "flow": pyo.UnitInterval}
    if any(restricted(group, domains.get(group.local_name)) for group in groups):
        return False
    rows = _members([c for c in own.rows if id(c) not in parts.unwritten])
    if not all(id(row) in parts.rows and not row.rewritten for row in rows):
        return False
    for component in own.rows:
        parts.take_unwritten(component)
    for row in rows:
        del parts.rows[id(row)]
    return True


def _members(components: list[Any]) -> list[Any]:
    return [member(component, k) for component in components for k in component.index_set()]


class TreeReader:
    """Make it when the rest is read, and then read `shared_rows` too.

    Those are the rows of trees whose binaries or flows the user's own rows read.
    """

    def __init__(self, taken: list[TreeComponents], columns: Columns) -> None:
        self.columns = columns
        used = [not columns.places.keys().isdisjoint(map(id, each.columns)) for each in taken]
        self.shared_rows = _members([c for each in compress(taken, used) for c in each.rows])
        self.taken = [each for each, flag in zip(taken, used, strict=True) if not flag]
        self._forms = [self._unit_changes(each.features) for each in self.taken]

    def model(self, host: Model) -> Model:
        """The model in which the trees define their outputs."""
        if not self.taken:
            return host
        ensembles = [
            each.ensemble.substituted(*form, host.n_variables)
            for each, form in zip(self.taken, self._forms, strict=True)
        ]
        outputs = np.array([self.columns.place(v) for each in self.taken for v in each.outputs])
        trees = Trees(side_by_side(ensembles), outputs, np.zeros(len(outputs)))
        return replace(host, trees=trees)

    def values(self, z: Array) -> Iterator[tuple[list[Any], list[float]]]:
        """For each ensemble that was written, its binaries and flows, and their values."""
        rows: dict[int, TreeRows] = {}
        for each, (places, factor, offset) in zip(self.taken, self._forms, strict=True):
            if each.columns:
                if id(each.ensemble) not in rows:
                    rows[id(each.ensemble)] = TreeRows(each.ensemble)
                values = rows[id(each.ensemble)].values(factor * z[places] + offset)
                yield each.columns, values.tolist()

    def _unit_changes(self, variables: list[Any]) -> tuple[Array, Array, Array]:
        """Each variable as ``factor * z[place] + offset``."""
        forms = [self.columns.form(variable) for variable in variables]
        places, factors, offsets = (np.ravel(part) for part in zip(*forms, strict=True))
        return places, factors, offsets
