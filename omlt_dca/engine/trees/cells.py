"""Turn points of the search into answers: inside their cell, and the best that it holds."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.problem.implied_bounds import Box
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.incumbents import POOL_SIZE, Answer
from omlt_dca.engine.solve import Result
from omlt_dca.engine.trees.model import TreeModel
from omlt_dca.network.graph import Array


class CellPool:
    """The best answer of each cell that was tried. `solve` is the engine, given a start.

    `implied` holds every feasible point, and `working` is a finite part of it.
    """

    def __init__(
        self, model: TreeModel, implied: Box, working: Box, solve: Callable[[Model, Array], Result]
    ) -> None:
        self.model, self.implied, self.working, self._solve = model, implied, working, solve
        self.progress: list[tuple[float, float]] = []
        self._answers: dict[bytes, Answer] = {}
        self._solved: set[bytes] = set()

    @property
    def best(self) -> Answer | None:
        return next(iter(self.answers()), None)

    @property
    def objective(self) -> float:
        return self.progress[-1][1] if self.progress else np.inf

    def answers(self) -> list[Answer]:
        """The best first. Of two that are equal, the one with a certificate."""
        found = sorted(self._answers.values(), key=lambda a: (a.objective, -a.candidate.grade))
        return [*found[:1], *(a for a in found[1:] if a.candidate.certified)][:POOL_SIZE]

    def offer(self, z: Array) -> None:
        """Keep the point itself, if it meets the rows. That takes no time to speak of."""
        if (cell := self._cell(z)) is None or _key(cell) in self._solved:
            return
        z = np.clip(z, cell.lower, cell.upper)
        with np.errstate(all="ignore"):
            columns = cell.columns(z)
            signals = cell.signals(columns)
        missed, cost = cell.violations(signals), float(cell.cost(signals))
        sizes = abs(cell.rows.matrix) @ abs(columns)
        allowed = np.minimum(tolerances.ROW_SHARE * sizes, tolerances.ROW_ABSOLUTE)
        if (missed <= allowed).all() and -np.inf < cost < self.objective:
            self._keep(cell, Answer(Candidate(z, cost), z, cost, float(missed.max(initial=0))))

    def polish(self, z: Array) -> bool:
        """Solve the model within the point's cell. False if no point of it meets the rows."""
        if (cell := self._cell(z)) is None:
            return False
        if (key := _key(cell)) not in self._solved:
            self.offer(z)
            known, found = (
                self._answers.get(key),
                self._solve(cell, np.clip(z, cell.lower, cell.upper)),
            )
            self._solved.add(key)
            if found.answers and (known is None or _as_good(found.answers[0], known)):
                self._keep(cell, found.answers[0])
        return key in self._answers

    def _keep(self, cell: Model, answer: Answer) -> None:
        self._answers[_key(cell)] = answer
        if answer.objective < self.objective:
            self.progress.append((time.time(), answer.objective))

    def _cell(self, z: Array) -> Model | None:
        """The host within the point's cell, or None if the outputs there break their bounds."""
        model, host = self.model, self.model.host
        lower, upper = model.cell(z, self.implied)
        idle = model.idle & (lower < upper)
        middle = (np.clip(lower, *self.working) + np.clip(upper, *self.working)) / 2
        # An input that only the trees read goes to the middle, where no rounding can move it out.
        lower[idle] = upper[idle] = np.where(host.integer, np.floor(middle), middle)[idle]
        lower[model.outputs] = upper[model.outputs] = model.ensemble.forward(z)
        if (lower < host.lower).any() or (upper > host.upper).any():
            return None
        return replace(host, lower=lower, upper=upper)


def _key(cell: Model) -> bytes:
    return cell.lower.tobytes() + cell.upper.tobytes()


def _as_good(new: Answer, old: Answer) -> bool:
    return (
        new.objective <= old.objective + tolerances.RESIDUAL * abs(old.objective) + tolerances.GAIN
    )
