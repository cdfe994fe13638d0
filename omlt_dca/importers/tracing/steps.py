"""What a trace has learnt of integers, categories and trees, and the network that results."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from omlt_dca.network.graph import Layer, Network
from omlt_dca.network.matrices import to_sparse
from omlt_dca.network.prune import pruned
from omlt_dca.network.steps import Category, SteppedNetwork, TreeStage
from omlt_dca.network.trees import Ensemble


@dataclass
class TracedSteps:
    """While tracing, each category's indicators and each ensemble's outputs are an empty layer.

    Inputs are counted flat. Each `source` is such a layer's number.
    """

    n_inputs: int
    integer: set[int] = field(default_factory=set)
    strings: set[int] = field(default_factory=set)
    fixed: dict[int, float] = field(default_factory=dict)  # the inputs with equal bounds
    # Float inputs that the model casts to integers. That is no step if they are categories.
    truncated: set[int] = field(default_factory=set)
    categories: dict[int, tuple[int, Category]] = field(default_factory=dict)  # input: (source, _)
    # (source, ensemble, the source that holds its computed features)
    ensembles: list[tuple[int, Ensemble, int | None]] = field(default_factory=list)

    @property
    def sources(self) -> list[int]:
        """In the order in which the core takes them as inputs."""
        indicators = [source for source, _ in self.categories.values()]
        return indicators + [source for source, _, _ in self.ensembles]

    def network(self, layers: Sequence[Layer]) -> Network:
        if loose := self.truncated - set(self.categories):
            raise ValueError(
                f"it rounds input {min(loose)} to INT32, INT64 or STRING, which is a step "
                "function. Export the network with that input as an integer"
            )
        if not self.integer and not self.sources:
            return pruned(Network(self.n_inputs, tuple(layers)))
        whole = self._with_steps_as_inputs(layers)
        integer = np.isin(np.arange(self.n_inputs), list(self.integer))
        stages = []
        for _, ensemble, source in self.ensembles:
            computed = pruned(replace(whole, layers=whole.layers[:source])) if source else None
            mask = np.pad(integer, (0, len(ensemble.margin) - self.n_inputs))
            stages.append(TreeStage(ensemble.on_integers(mask), computed))
        categories = tuple(category for _, category in self.categories.values())
        return SteppedNetwork(
            self.n_inputs, pruned(whole).layers, integer, categories, tuple(stages)
        )

    def _with_steps_as_inputs(self, layers: Sequence[Layer]) -> Network:
        sizes = [self.n_inputs, *(layers[source - 1].size for source in self.sources)]
        starts = dict(zip([0, *self.sources], np.cumsum([0, *sizes]).tolist(), strict=False))
        moved = []
        for layer in layers:
            parts = [
                to_sparse(m) @ sparse.eye_array(m.shape[1], sum(sizes), k=starts[s])
                for s, m in layer.terms
                if s in starts
            ]
            terms = [(0, sparse.csr_array(sum(parts[1:], parts[0])))] if parts else []
            terms += [(source, matrix) for source, matrix in layer.terms if source not in starts]
            moved.append(replace(layer, terms=tuple(terms)))
        return Network(sum(sizes), tuple(moved))
