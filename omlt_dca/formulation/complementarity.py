"""A network as Pyomo components, with each ReLU a complementarity pair."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from omlt.formulation import _PyomoFormulation
from pyomo.common.gc_manager import PauseGC
from pyomo.mpec import Complementarity, complements

from omlt_dca.formulation.rows import AffineRows
from omlt_dca.importers.omlt.definition import as_loaded
from omlt_dca.network.graph import Array, Layer

if TYPE_CHECKING:
    from omlt_dca.importers.definition import LoadedNetwork


@dataclass
class BlockRecord:
    """Kept on the block as ``_dca``: the network, and each pair's sides as they were written."""

    definition: "LoadedNetwork"
    pairs: list[list[Any]]


class ComplementarityReluFormulation(_PyomoFormulation):
    """Writes each ReLU y = max(a, 0) as  y - v = a  with  0 <= y  complementary to  v >= 0.

    It takes what `load_onnx` or `load_keras` returns, or any ``NetworkDefinition``. It needs no
    binaries and no bounds. Hidden layer k is ``block.layer[k]``, counted from 0, with the outputs
    ``y``, the rows ``affine`` and, for ReLUs, the slacks ``v`` and the pairs ``pair``.
    """

    def __init__(self, network: Any) -> None:
        super().__init__()
        self._definition = as_loaded(network)

    def __getstate__(self) -> dict[str, Any]:
        # OMLT's weak reference to the block can't be pickled, and a clone's would be stale.
        return vars(self) | {"_PyomoFormulation__block": None}

    @property
    def pyomo_only(self) -> bool:
        return True

    @property
    def input_indexes(self) -> list[Any]:
        return self._definition.input_keys

    @property
    def output_indexes(self) -> list[Any]:
        return self._definition.output_keys

    def _build_formulation(self) -> None:
        with PauseGC():
            _add_scaling(self.block, self._definition)
            _add_layers(self.block, self._definition)


def _add_scaling(block: Any, definition: "LoadedNetwork") -> None:
    """Only ``block.inputs`` has bounds, so none go stale when the user widens them."""
    block.scaled_inputs = pyo.Var(block.inputs_set)
    block.scaled_outputs = pyo.Var(block.outputs_set)
    scaling = definition.scaling_object
    inputs, outputs = dict(block.inputs.items()), dict(block.scaled_outputs.items())
    lower, upper = (
        dict(zip(definition.input_keys, side.tolist(), strict=True)) for side in _box(definition)
    )
    if scaling is not None:
        inputs = scaling.get_scaled_input_expressions(inputs)
        outputs = scaling.get_unscaled_output_expressions(outputs)
        if definition.scaled_input_bounds is not None:
            lower, upper = map(scaling.get_unscaled_input_expressions, (lower, upper))
    for key, variable in block.inputs.items():
        variable.value = None
        low, high = lower[key], upper[key]
        # A scaling with a negative factor turns the interval round.
        variable.bounds = (high, low) if pyo.value(low) > pyo.value(high) else (low, high)
    block.scale_input = pyo.Constraint(block.inputs_set)
    block.scale_output = pyo.Constraint(block.outputs_set)
    for key, expression in inputs.items():
        block.scale_input[key] = block.scaled_inputs[key] == expression
    for key, expression in outputs.items():
        block.scale_output[key] = block.outputs[key] == expression


def _box(definition: "LoadedNetwork") -> tuple[Array, Array]:
    bounds = definition.scaled_input_bounds or {}
    pairs = [bounds.get(key, (None, None)) for key in definition.input_keys]
    lower, upper = np.array(pairs, dtype=float).T
    if (lower > upper).any():
        key = definition.input_keys[int(np.argmax(lower > upper))]
        raise ValueError(f"Input {key} has its lower bound above its upper one. Swap them.")
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _add_layers(block: Any, definition: "LoadedNetwork") -> None:
    network, record = definition.network, BlockRecord(definition, [])
    # Nonlinear solvers need a start inside each function's domain, and a forward pass is one.
    lower, upper = _box(definition)
    finite = np.isfinite(lower) & np.isfinite(upper)
    centre = np.clip((np.where(finite, lower, 0) + np.where(finite, upper, 0)) / 2, lower, upper)
    with np.errstate(all="ignore"):
        before, after = ([np.nan_to_num(v) for v in part] for part in network.trace(centre))

    sources = [list(block.scaled_inputs.values())]
    block.layer = pyo.Block(range(len(network.layers) - 1))
    for depth, layer in enumerate(network.layers[:-1]):
        part = block.layer[depth]
        part.elements = pyo.RangeSet(0, layer.size - 1)
        operands = [sources[source] for source in layer.operands]
        own = _add_activation(part, layer, operands, before[depth + 1], after[depth + 1])
        part.affine = AffineRows(part.elements)
        part.affine.fill(network, depth, sources[:], [list(group.values()) for group in own])
        sources.append(list(part.y.values()))
        pairs = part.pair.values() if layer.activation == "relu" else []
        record.pairs.append([pair._args for pair in pairs])
    block.output_affine = AffineRows(block.outputs_set)
    outputs = list(block.scaled_outputs.values())
    block.output_affine.fill(network, len(sources) - 1, sources, [outputs])

    if network.n_neurons:
        # The pairs imply this row. It is here because HiGHS's interfaces skip Complementarity
        # components in silence, and would call the relaxation optimal. They refuse this.
        relus = [block.layer[source - 1] for source in network.neurons]
        products = (part.y[i] * part.v[i] for part in relus for i in part.elements)
        block.needs_complementarity = pyo.Constraint(expr=pyo.quicksum(products) <= 0)
    block._dca = record


def _add_activation(part: Any, layer: Layer, operands: list[Any], a: Array, h: Array) -> list[Any]:
    """Add a layer's variables, starting at a and h. Returns those that its affine rows define."""

    def variables(values: Array, domain: Any = pyo.Reals) -> Any:
        return pyo.Var(part.elements, domain=domain, initialize=dict(enumerate(values.tolist())))

    if layer.activation == "relu":
        part.y, part.v = (variables(values, pyo.NonNegativeReals) for values in (h, h - a))
        part.pair = Complementarity(part.elements)
        for index in part.elements:
            part.pair.add(index, complements(part.y[index] >= 0, part.v[index] >= 0))
        return [part.y, part.v]
    part.y = variables(h)
    if layer.activation == "linear":
        return [part.y]
    part.a, part.activation = variables(a), pyo.Constraint(part.elements)
    for index in part.elements:
        arguments = part.a[index], *(operand[index] for operand in operands)
        part.activation[index] = part.y[index] == layer.function.expression(pyo, *arguments)
    return [part.a]
