"""Run a whole model forward from its decisions, and its gradient backward, in batches."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from omlt_dca.engine.backends.program import picks
from omlt_dca.engine.problem.stages import (
    EqualityStage,
    LinearMap,
    NetworkStage,
    PushStage,
    Smoothing,
    Stage,
    SwitchStage,
    TreeStage,
    as_slice,
)
from omlt_dca.engine.problem.structure import Structure
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Box, Matrix

EXACT = Smoothing()
FAR = 1e30  # stands for no limit, in float32 too


class Simulation:
    """Computes the host's x from the decisions. Arrays have one column for each point.

    Variables that equalities define are held within `limits`. The networks compute in
    `network_dtype`, and the rest in `dtype`.

    Attributes:
        work: The seconds of a forward pass: for the call, and for each point.
    """

    def __init__(
        self,
        structure: Structure,
        limits: Box | None = None,
        dtype: DTypeLike = float,
        network_dtype: DTypeLike = float,
        sampled: bool = False,
    ) -> None:
        host, model = structure.host, structure.host.model
        self.structure, self.host, self.dtype = structure, host, dtype
        self.decisions, endless = structure.decisions, np.full(host.width - host.n, np.inf)
        low, high = np.clip(limits or np.outer([-1, 1], np.full(host.n, FAR)), -FAR, FAR)
        self.stages: list[Stage] = []
        for (_, kind, _), items in structure.steps.items():
            structure.check()
            if kind == "network":
                self.stages += [
                    NetworkStage(host.networks[k], host.width, network_dtype, sampled)
                    for k in items
                ]
            elif kind == "trees" and model.trees:
                self.stages.append(TreeStage(model.trees.part(np.sort(items))))
            elif kind == "equality":
                self.stages.append(EqualityStage(host, items, (low, high), dtype))
            elif kind == "push":
                self.stages.append(PushStage(host, items, dtype))
            else:
                box = np.r_[model.lower, -endless], np.r_[model.upper, endless]
                self.stages.append(SwitchStage(host, items, box, dtype))
        self._given, self._height = self.decisions, host.width
        self._cleared: Any = slice(None)  # once condensed, not the decisions that nothing reads

    @property
    def work(self) -> Array:
        own = np.array([5e-6, 1e-9 * (self._height - len(self.decisions) + len(self._given))])
        return sum((stage.work for stage in self.stages), own)

    def condense(self, readers: list[LinearMap]) -> Matrix:
        """From now on take ``E @ decisions`` in place of the decisions, and return E.

        Where a map adds up many decisions, E holds those sums, which a move of a few decisions
        changes cheaply. x then serves only the stages and the maps `readers`.
        """
        width, parts = self.host.width, []
        decided, needed = np.isin(np.arange(width), self.decisions), np.zeros(width, dtype=bool)
        for each in [*(each for stage in self.stages for each in stage.maps), *readers]:
            if 2 * decided[np.unique(each.source.indices)].sum() > each.source.shape[0] + 100:
                parts.append(each.take_out(self.decisions, self._height))
                self._height += parts[-1].shape[0]
            needed[each.source.indices] = True
        for stage in self.stages:
            needed[stage.inputs] = True
        kept = np.flatnonzero(needed[self.decisions])
        self._given = np.r_[self.decisions[kept], width : self._height]
        self._cleared = as_slice(np.flatnonzero(~decided))
        return sparse.vstack([picks(kept, len(self.decisions)), *parts], format="csr")

    def forward(self, decisions: Array, smoothing: Smoothing = EXACT) -> Array:
        return self.run(decisions, smoothing)[0]

    def run(self, decisions: Array, smoothing: Smoothing) -> tuple[Array, list[Any]]:
        """x, and each stage's slopes."""
        x = np.empty((self._height, decisions.shape[1]), self.dtype)
        x[self._cleared], x[self._given] = 0, decisions
        return x, [stage.forward(x, smoothing) for stage in self.stages]

    def backward(self, slopes: list[Any], seed: Array) -> Array:
        """The gradient of ``seed' x`` by the decisions. It overwrites `seed`."""
        for stage, own in zip(reversed(self.stages), reversed(slopes), strict=True):
            stage.backward(own, seed)
        return seed[self.decisions]

    @cached_property
    def checks(self) -> tuple[Affine, Array, Array]:
        """The rows and bounds that a simulated point may miss, with their lower and upper sides."""
        host, model = self.host, self.host.model
        lower, upper = model.lower.copy(), model.upper.copy()
        open_rows = np.ones(len(model.row_lower), dtype=bool)
        open_rows[self.structure.spent] = False
        lower[self.decisions], upper[self.decisions] = -np.inf, np.inf
        for push in self.structure.all("push"):
            (lower if push.sign > 0 else upper)[push.variable] = -push.sign * np.inf
            two_sided = np.isfinite(model.row_upper[push.rows] - model.row_lower[push.rows])
            open_rows[push.rows] &= two_sided & (push.partner is None)
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        rows = host.rows.rows(open_rows)
        matrix = sparse.vstack([rows.matrix, picks(bounded, host.width)], format="csr")
        return (
            Affine(matrix, np.r_[rows.offset, np.zeros(len(bounded))]),
            np.r_[model.row_lower[open_rows], lower[bounded]],
            np.r_[model.row_upper[open_rows], upper[bounded]],
        )
