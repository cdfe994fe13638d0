"""Let a block stand inside a Disjunct, whose transformations cannot take a Complementarity.

A network has an output for every input, so its layers may as well hold always. They are put beside
the disjunction. Only the scaling rows, which tie them to ``inputs`` and ``outputs``, stay inside.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.gdp import Disjunct

from omlt_dca.formulation.layers import add_layers
from omlt_dca.formulation.record import BlockRecord
from omlt_dca.formulation.steps import Formulate, add_steps


def outside_all_disjuncts(block: Any) -> Any:
    """The block that holds the outermost Disjunct around this one. None if there is none."""
    outside = None
    while block is not None:
        inner, block = block, block.parent_block()
        if inner.ctype is Disjunct:
            outside = block
    return outside


def add_layers_outside(block: Any, outside: Any, record: BlockRecord, formulate: Formulate) -> None:
    name = block.getname(fully_qualified=True, relative_to=outside)
    name = "".join(letter if letter.isalnum() else "_" for letter in name)
    holder = pyo.Block(concrete=True)
    outside.add_component(unique_component_name(outside, f"{name}_network"), holder)
    add_steps(holder, record, formulate)
    add_layers(holder, record)
    # As plain attributes, these can be reached from the block and are not components of it.
    vars(block).update(holder.component_map().items(), _dca=record)
    # The transformations need bounds on both sides of a scaling row.
    sides = record.template.lower.tolist(), record.template.upper.tolist()
    for variable, lower, upper in zip(record.inputs.new.values(), *sides, strict=True):
        variable.bounds = lower, upper
