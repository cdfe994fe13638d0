"""Starts for the subsolver route, and the units that they reveal."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array
from omlt_dca.solver.subsolver.delegate import Delegate
from omlt_dca.solver.subsolver.scratch import Scratch
from omlt_dca.solver.subsolver.truth import evaluate, run_forward

STARTS = 6
# Samples give the units and the best starts. Each is a pass through Pyomo, hence the second limit.
SAMPLES, SAMPLED_VALUES = 256, 200_000
PROBES = 3


class Sampler:
    """Draws the networks' inputs, and learns from the draws how far things vary."""

    def __init__(self, scratch: Scratch, config: Any, context: Context) -> None:
        self.scratch, self.config = scratch, config
        blocks = scratch.survey.blocks
        self.inputs = [
            v for block in blocks for v in block.record.inputs.old.values() if not v.fixed
        ]
        self.given = scratch.snapshot() if config.warmstart else [None] * len(scratch.variables)
        self.start = np.array([v.value if config.warmstart else None for v in self.inputs], float)
        self.solved = config.warmstart and all(block.was_solved() for block in blocks)
        self.rng = np.random.default_rng(config.seed)
        count = int(np.clip(SAMPLED_VALUES // max(len(scratch.variables), 1), 4, SAMPLES))
        self.samples, costs, anchors = [self._draw() for _ in range(count)], [], []
        for inputs in self.samples:
            context.limits.check()
            self._place(inputs)
            costs.append(evaluate(scratch.cost))
            anchors.append(np.subtract(*scratch.sides()))
        self.ranking = np.argsort(costs)
        finite = np.array(costs)[np.isfinite(costs)]
        self.cost_unit = float(finite.std() if len(finite) and np.ptp(finite) else 0)
        spreads = np.std(anchors, axis=0)
        typical = np.median(spreads[spreads > 0]) if spreads.any() else 1.0
        self.spreads = np.where(spreads > 0, np.maximum(spreads, typical / 1000), typical)

    def probe(self, delegate: Delegate, context: Context) -> float:
        """The cost's unit from a few solved regions, where only rows tie it to the inputs."""
        scratch, costs = self.scratch, []
        for inputs in self.samples[: PROBES if scratch.pairs else 1]:
            self._place(inputs)
            pattern = np.subtract(*scratch.sides()) > 0
            with scratch.region(pattern, np.zeros(len(pattern), dtype=bool), self.spreads):
                if delegate.solve(context):
                    costs.append(evaluate(scratch.cost))
        return float(max(np.ptp(costs), np.abs(costs).max() / 100) or 1) if costs else 1.0

    def starts(self) -> Iterator[None]:
        """The user's start, then by turns the best samples and fresh ones."""
        single = self.config.method == "paper" or self.solved or not self.inputs
        for number in range(
            1 if single and not self.config.starts else self.config.starts or STARTS
        ):
            sampled = number % 2 == 0 and number // 2 < len(self.ranking)
            inputs = self.samples[self.ranking[number // 2]] if sampled else self._draw()
            self._place(inputs if number else np.where(np.isnan(self.start), inputs, self.start))
            yield
            if self.config.method == "paper":
                return

    def _draw(self) -> Array:
        lower, upper = np.array([v.bounds for v in self.inputs], dtype=float).reshape(-1, 2).T
        centre = np.fmin(np.fmax(np.nan_to_num(self.start), lower), upper)
        reach = 1 + abs(centre)
        return self.rng.uniform(
            np.where(np.isnan(lower), centre - reach, lower),
            np.where(np.isnan(upper), centre + reach, upper),
        )

    def _place(self, inputs: Array) -> None:
        self.scratch.restore(self.given)
        for variable, value in zip(self.inputs, inputs.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        for block in self.scratch.survey.blocks:
            run_forward(block)
