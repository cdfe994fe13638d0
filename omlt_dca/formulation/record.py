"""What a block remembers about its network, so that dca can read it without its rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from omlt_dca.compat.components import member
from omlt_dca.formulation.scaling import Scaling
from omlt_dca.formulation.template import Template
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.network.graph import Array, Network
from omlt_dca.network.trees import Ensemble


@dataclass(eq=False)
class LayerComponents:
    """One layer's Pyomo components. With a = W x + b, the `affine` rows say:

    y - v == a  for a ReLU,    y == a  for a linear layer,    and define `a` for any other.
    """

    y: Any
    v: Any = None
    a: Any = None
    affine: Any = None
    pair: Any = None
    activation: Any = None  # the rows  y == f(a)
    keys: list[Any] | None = None  # the indices, if they are not 0, 1, 2...

    def key(self, position: int) -> Any:
        return position if self.keys is None else self.keys[position]


@dataclass(eq=False)
class TreeComponents:
    """An ensemble and its variables. `columns` and `rows` fill when ``block.trees`` is written."""

    ensemble: Ensemble
    features: list[Any]
    outputs: list[Any]
    columns: list[Any] = field(default_factory=list)  # the binaries, then the flows
    rows: list[Any] = field(default_factory=list)  # indexed components


@dataclass(eq=False)
class BlockRecord:
    """Kept on the block as ``_dca``.

    It holds the components themselves, because transformations rename and move them. The
    network's source 0 is the scaled inputs followed by the variables `extra_inputs`.
    """

    template: Template
    network: Network
    inputs: Scaling
    outputs: Scaling
    extra_inputs: list[Any] = field(default_factory=list)
    layer_blocks: Any = None  # block.layer
    hidden: list[LayerComponents] = field(default_factory=list)  # empty until that is written
    last: LayerComponents = field(init=False)
    guard: Any = None  # block.needs_complementarity
    solved_for: Any = None  # the solver's note of the objective whose answer the block holds
    trees: list[TreeComponents] = field(default_factory=list)
    tree_blocks: Any = None  # block.trees

    def __post_init__(self) -> None:
        self.last = LayerComponents(self.outputs.old, keys=self.outputs.keys)

    @property
    def definition(self) -> LoadedNetwork:
        return self.template.definition

    def components(self, source: int) -> LayerComponents:
        """The components of a source from 1 on. This writes ``block.layer``."""
        if source == len(self.network.layers):
            return self.last
        member(self.layer_blocks, 0)
        return self.hidden[source - 1]

    def variable(self, source: int, position: int) -> Any:
        """The variable that stands for one element of a source."""
        if source:
            components = self.components(source)
            return components.y[components.key(position)]
        keys = self.inputs.keys
        if position >= len(keys):
            return self.extra_inputs[position - len(keys)]
        return self.inputs.new[keys[position]]

    def current_point(self) -> tuple[Array, bool]:
        """Source 0 as the last solve left it, or else the box's centre; and whether it is stale."""
        scaled = list(self.inputs.new.values())
        values = np.array([variable.value for variable in scaled], dtype=float)
        extra = [variable.value or 0.0 for variable in self.extra_inputs]
        point = np.r_[np.where(np.isnan(values), self.template.centre, values), extra]
        return point, all(variable.stale for variable in scaled)


def record_of(block: Any) -> BlockRecord | None:
    """None unless the block is one of ours."""
    return vars(block).get("_dca")
