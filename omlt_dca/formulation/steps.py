"""Integer inputs, categories and trees as Pyomo components. They supply the core's extra inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock

from omlt_dca.compat.lazy import LazyBlocks
from omlt_dca.formulation.record import BlockRecord, TreeComponents
from omlt_dca.formulation.scaling import Scaling
from omlt_dca.formulation.trees import write_trees
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.network.graph import Network
from omlt_dca.network.steps import SteppedNetwork, stepped

Formulate = Callable[[LoadedNetwork], Any]


def add_steps(block: Any, record: BlockRecord, formulate: Formulate) -> None:
    """Add ``category`` with its rows, ``tree_outputs`` and ``trees``, if the network has them."""
    network = record.definition.network
    if not isinstance(network, SteppedNetwork):
        return
    set_integer_domains(record.definition, record.inputs)
    if network.categories:
        _add_categories(block, record, network)
    if network.stages:
        _add_trees(block, record, formulate)


def set_integer_domains(definition: LoadedNetwork, ends: Scaling) -> None:
    """Behind a scaling object, it is the scaled inputs that are whole."""
    whole = ends.old if definition.scaling_object is None else ends.new
    for position in np.flatnonzero(stepped(definition.network).integer):
        whole[ends.keys[position]].domain = pyo.Integers


def _add_categories(block: Any, record: BlockRecord, network: SteppedNetwork) -> None:
    """sum b = 1  and  x = sum value * b,  over the binaries b of each input's categories."""
    tables = record.definition.categories
    block.category = pyo.Var([(n, label) for n in tables for label in tables[n]], domain=pyo.Binary)
    block.one_category = pyo.Constraint(list(tables))
    block.category_value = pyo.Constraint(list(tables))
    for category, (name, table) in zip(network.categories, tables.items(), strict=True):
        binaries = [block.category[name, label] for label in table]
        value = pyo.quicksum(v * b for v, b in zip(table.values(), binaries, strict=True))
        block.one_category[name] = pyo.quicksum(binaries) == 1
        block.category_value[name] = record.variable(0, category.input) == value
        record.extra_inputs += binaries


def _add_trees(block: Any, record: BlockRecord, formulate: Formulate) -> None:
    network = stepped(record.definition.network)
    sizes = [stage.ensemble.n_outputs for stage in network.stages]
    block.tree_outputs = pyo.Var([(k, j) for k, size in enumerate(sizes) for j in range(size)])
    inputs = [record.variable(0, k) for k in range(network.n_inputs)]
    for number, stage in enumerate(network.stages):
        features = []
        if stage.computed:
            block.add_component(f"tree_features_{number}", inner := OmltBlock())
            read, computed = stage.on_what_it_reads
            features = _add_features(
                inner, computed, [record.variable(0, k) for k in read], formulate
            )
        outputs = [block.tree_outputs[number, j] for j in range(sizes[number])]
        for j, bounds in enumerate(np.transpose(stage.ensemble.output_bounds).tolist()):
            outputs[j].bounds = bounds  # they hold for any input, and big-M rows need them
        record.trees.append(TreeComponents(stage.ensemble, inputs + features, outputs))
        record.extra_inputs += outputs
    block.trees = record.tree_blocks = LazyBlocks(range(len(sizes)), partial(write_trees, record))


def _add_features(block: Any, network: Network, read: list[Any], formulate: Formulate) -> list[Any]:
    """The features that a network computes for the trees, from copies of what it reads."""
    ins, outs = list(range(network.n_inputs)), list(range(network.n_outputs))
    block.build_formulation(formulate(LoadedNetwork(network, ins, outs)))
    block.copy_input = pyo.Constraint(ins, rule={k: block.inputs[k] == read[k] for k in ins})
    block.feature = copies = pyo.Var(outs)
    block.copy_output = pyo.Constraint(outs, rule={k: copies[k] == block.outputs[k] for k in outs})
    return list(copies.values())
