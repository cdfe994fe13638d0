"""The private parts of Pyomo's two solver interfaces."""

from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.block import Block


class NumberedLoader(SolutionLoader):
    """A loader whose solutions are numbered from 0. `chosen` is the one to load."""

    def __init__(self) -> None:
        self._solution_id: int | None = None

    @property
    def chosen(self) -> int:
        return self._solution_id or 0

    def get_solution_ids(self) -> list[Any]:
        return list(range(self.get_number_of_solutions()))

    def _set_solution_id(self, solution_id: Any) -> Any:
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(f"There is no solution {solution_id!r}. See get_solution_ids().")
        # Pyomo asserts that it gets back exactly what it set, so None must not become 0.
        previous, self._solution_id = self._solution_id, solution_id
        return previous


def classic_results(results: Any) -> tuple[Any, Any]:
    """Classic results with the statuses filled in and nothing about the problem, and a solution."""
    # Pyomo would search a real model for objectives, and so write every lazy block in it.
    classic, solution = LegacySolverWrapper._map_results(None, Block(concrete=True), results)
    classic._smap_id = None
    return classic, solution


def attach_symbols(classic: Any, symbols: Any) -> None:
    """Let ``model.solutions.load_from`` find the components that classic results name."""
    classic._smap_id, classic._smap = id(symbols), symbols
