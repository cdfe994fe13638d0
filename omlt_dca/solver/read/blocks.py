"""One of our blocks as it stands now: its network, its variables, and what the user edited."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from omlt_dca.network.graph import Array, Network


class NetworkBlock:
    """Takes the rows and pairs that its network's arrays stand for out of `rows` and `pairs`.

    An element whose row or pair was deactivated, deleted or rewritten is *loose*: the arrays no
    longer define it, and what is left of it stays in `rows` and `pairs` like anything else.
    """

    def __init__(self, block: Any, rows: dict[int, Any], pairs: dict[int, Any]) -> None:
        record = block._dca
        self.block, self.network = block, record.definition.network
        parts = [block.layer[k] for k in range(len(self.network.layers) - 1)]
        self.outputs: list[list[Any]] = [list(block.scaled_inputs.values())]  # for each source
        self.outputs += [list(part.y.values()) for part in parts]
        self.outputs.append(list(block.scaled_outputs.values()))
        self.slacks = {k: list(parts[k - 1].v.values()) for k in self.network.neurons}
        self.arguments = {k: list(p.a.values()) for k, p in enumerate(parts, 1) if hasattr(p, "a")}
        self.loose: list[tuple[int, int]] = []
        self.own_rows: list[Any] = []
        self.own_pairs: list[tuple[Any, Any]] = []

        components = [part.component("affine") for part in parts]
        for source, component in enumerate([*components, block.component("output_affine")], 1):
            relu = source in self.slacks
            keys = record.definition.output_keys if source > len(parts) else None
            for index, y in enumerate(self.outputs[source]):
                row = member(component, keys[index] if keys else index)
                written = id(row) in rows and not getattr(row, "rewritten", True)
                intact = written and y.is_continuous()
                if intact and relu:
                    v = self.slacks[source][index]
                    pair = member(parts[source - 1].component("pair"), index)
                    intact = v.is_continuous() and _take_pair(
                        pair, record.pairs[source - 1][index], rows, pairs
                    )
                    self.own_pairs += [(y, v)] * intact
                if intact:
                    self.own_rows.append(rows.pop(id(row)))
                else:
                    self.loose.append((source, index))
        rows.pop(id(block.component("needs_complementarity")), None)

    def values(self, network: Network, inputs: Array) -> Iterator[tuple[Any, float]]:
        """The forward pass, for every variable behind the scaled inputs that is not loose."""
        before, after = network.trace(inputs)
        loose = set(self.loose)
        for source in range(1, len(after)):
            groups = [(self.outputs[source], after[source])]
            if source in self.slacks:
                groups.append((self.slacks[source], after[source] - before[source]))
            if source in self.arguments:
                groups.append((self.arguments[source], before[source]))
            for variables, values in groups:
                for index, entry in enumerate(zip(variables, values.tolist(), strict=True)):
                    if not loose or (source, index) not in loose:
                        yield entry

    def was_solved(self) -> bool:
        """Only a solve gives the scaled variables values."""
        return all(v.value is not None for v in self.outputs[0] + self.outputs[-1])


def member(component: Any, index: Any) -> Any:
    """None if the user deleted it. Indexing could construct it anew."""
    return None if component is None else component._data.get(index)


def _take_pair(pair: Any, written: Any, rows: dict[int, Any], pairs: dict[int, Any]) -> bool:
    """Claim a pair that still holds, also in the form that mpec.simple_nonlinear gives it."""
    if pair is None or pair._args is not written:
        return False
    if pairs.pop(id(pair), None) is not None:
        return True
    product = pair.component("ccon")
    if id(product) not in rows or product.ub != 0:
        return False
    for row in pair.component_data_objects(pyo.Constraint):
        rows.pop(id(row), None)
    return True
