"""An ensemble's mixed-integer rows (see network/tree_rows.py) as Pyomo components.

They are written only when something reads ``block.trees``. dca takes the trees from their arrays.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import ScalarParam
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from omlt_dca.compat.lazy import LazyRows
from omlt_dca.formulation.record import BlockRecord
from omlt_dca.network.bounds import interval_bounds
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import row_entries
from omlt_dca.network.steps import stepped
from omlt_dca.network.tree_rows import TreeRows


class LiveBound(ScalarParam):
    """A parameter that looks its value up on each use, so that it follows the inputs' bounds."""

    def __init__(self, look_up: Callable[[], float], rows: str) -> None:
        super().__init__(initialize=0.0, mutable=True)
        self.look_up, self.rows = look_up, rows

    def __call__(self, exception: bool = True) -> float | None:
        if math.isfinite(bound := self.look_up()):
            return bound
        if exception:
            raise ValueError(
                f"'{self.name}' is infinite, and {self.rows} need finite bounds on every input "
                "that they read. Bound the block's inputs."
            )
        return None


def write_trees(record: BlockRecord, blocks: list[Any]) -> None:
    for number, (block, own) in enumerate(zip(blocks, record.trees, strict=True)):
        rows = TreeRows(own.ensemble)
        block.below = pyo.Var(range(rows.n_binaries), domain=pyo.Binary)
        block.flow = pyo.Var(range(rows.n_flows), domain=pyo.UnitInterval)
        own.columns = [*block.below.values(), *block.flow.values()]
        bounds = {}
        for feature in rows.binaries:
            for side, name in enumerate(("lower", "upper")):
                look_up = partial(_bound, record, number, feature, side)
                bounds[feature, side] = LiveBound(look_up, "for other solvers, the rows of trees")
                block.add_component(f"{name}_{feature}", bounds[feature, side])
        block.path = LazyRows(range(rows.n_rows), partial(_path_row, rows, own))
        block.total = LazyRows(range(len(own.outputs)), partial(_total_row, rows, own))
        block.cell = LazyRows(range(len(bounds)), partial(_cell_row, record, number, rows, bounds))
        own.rows = [block.path, block.total, block.cell]
        features = np.array([variable.value for variable in own.features], dtype=float)
        if not np.isnan(features).any():  # the block was solved before its trees were read
            for variable, value in zip(own.columns, rows.values(features).tolist(), strict=True):
                variable.set_value(value, skip_validation=True)


def _weighted(variables: list[Any], columns: Any, weights: Array) -> Any:
    terms = zip(weights.tolist(), (variables[column] for column in columns), strict=True)
    return LinearExpression([*map(MonomialTermExpression, terms)])


def _path_row(rows: TreeRows, own: Any, position: int) -> Any:
    matrix, lower, upper = rows.logic
    body, side = _weighted(own.columns, *row_entries(matrix, position)), float(upper[position])
    return body == side if lower[position] == side else body <= side


def _total_row(rows: TreeRows, own: Any, position: int) -> Any:
    matrix, constant = rows.outputs
    total = _weighted(own.columns, *row_entries(matrix, position))
    return own.outputs[position] == total + float(constant[position])


def _cell_row(
    record: BlockRecord, number: int, rows: TreeRows, bounds: dict[Any, Any], position: int
) -> Any:
    """A feature is at least its cell's first float32, or at most its last. Integers likewise."""
    (feature, side), bound = list(bounds.items())[position]
    own, integer = record.trees[number], stepped(record.definition.network).integer
    cuts, x = rows.ensemble.cuts[feature], own.features[feature]
    binaries = own.columns[rows.binaries[feature]]
    if feature < len(integer) and integer[feature]:
        edges = np.floor(cuts) + 1 - side
    else:
        near = cuts.astype(np.float32)
        beyond = np.nextafter(near, np.float32(-np.inf if side else np.inf))
        edges = np.where((near <= cuts) == side, near, beyond).astype(float)
    ends = np.r_[edges, 0] if side else np.r_[0, edges]  # of each cell
    end = _weighted(binaries, range(len(cuts)), -np.diff(ends)) + float(ends[-1])
    return x <= end + bound * (1 - binaries[-1]) if side else x >= end + bound * binaries[0]


def _bound(record: BlockRecord, number: int, feature: int, side: int) -> float:
    """One of a feature's bounds, from those that the block's inputs have now."""
    network = stepped(record.definition.network)
    if feature < network.n_inputs or (computed := network.stages[number].computed) is None:
        return record.inputs.bounds(feature)[side]
    return float(interval_bounds(computed, *core_box(record))[-1][side][feature - network.n_inputs])


def core_box(record: BlockRecord) -> tuple[Array, Array]:
    """Bounds on the core's inputs, from those that the block's inputs have now."""
    sides = np.transpose([record.inputs.bounds(k) for k in range(len(record.inputs.keys))])
    return stepped(record.definition.network).core_bounds(*sides)
