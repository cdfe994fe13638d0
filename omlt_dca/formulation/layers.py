"""A network's layers as lazy Pyomo components, which cost next to nothing until they are read."""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from omlt_dca.compat.lazy import LazyBlocks, LazyPairs, LazyRow, LazyRows, LazyVariables
from omlt_dca.formulation import rows
from omlt_dca.formulation.record import BlockRecord, LayerComponents
from omlt_dca.network.graph import Array


def add_layers(block: Any, record: BlockRecord) -> None:
    """Add ``layer``, ``output_affine`` and ``needs_complementarity``."""
    depth = len(record.network.layers)
    hidden = pyo.SetOf(range(depth - 1))  # quicker to make than a Set
    block.layer = record.layer_blocks = LazyBlocks(hidden, partial(_fill, record))
    block.output_affine = record.last.affine = LazyRows(
        record.last.y.index_set(), partial(rows.affine_row, record, depth)
    )
    if record.network.n_neurons:
        # The pairs imply this row. It is here because HiGHS's interfaces skip Complementarity
        # components in silence, and would call the relaxation optimal. They refuse this.
        block.needs_complementarity = record.guard = LazyRow(partial(rows.products_row, record))
    block._dca = record


def values_of(name: str, before: Array, after: Array) -> Array:
    """A layer's y, v or a, from its values before and after the activation."""
    return after if name == "y" else before if name == "a" else after - before


def _fill(record: BlockRecord, blocks: list[Any]) -> None:
    record.hidden = [_add_layer(block, record, source) for source, block in enumerate(blocks, 1)]


def _add_layer(block: Any, record: BlockRecord, source: int) -> LayerComponents:
    layer = record.network.layers[source - 1]
    relu = layer.activation == "relu"
    index = block.elements = pyo.RangeSet(0, layer.size - 1)

    def variables(name: str) -> Any:
        domain = pyo.NonNegativeReals if relu else pyo.Reals
        owner = record, source, name
        return LazyVariables(index, partial(_forward_values, *owner), domain, owner)

    own = LayerComponents(variables("y"))
    block.y = own.y
    if relu:
        block.v = own.v = variables("v")
        block.pair = own.pair = LazyPairs(index, partial(rows.pair, own))
    elif layer.smooth:
        block.a = own.a = variables("a")
        rule = partial(rows.activation_row, record, source)
        block.activation = own.activation = LazyRows(index, rule)
    block.affine = own.affine = LazyRows(index, partial(rows.affine_row, record, source))
    return own


def _forward_values(record: BlockRecord, source: int, name: str) -> tuple[list[float], bool]:
    """Variables start at the forward pass from the block's current inputs.

    After a solve that is the answer. Before one, it is inside each function's domain, as
    nonlinear solvers need.
    """
    point, stale = record.current_point()
    with np.errstate(all="ignore"):
        before, after = record.network.trace(point)
        values = values_of(name, before[source], after[source])
    return (values if np.isfinite(values).all() else np.nan_to_num(values)).tolist(), stale
