"""Pyomo's solution loader, over the distinct local optima that a solve found."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError

from omlt_dca.solver.outcome import Entries, Point


class Loader(SolutionLoader):
    """Solution 0 is the best. A point has duals if a region's program ended there."""

    def __init__(self, model: Any, points: list[Point]) -> None:
        self._pyomo_model, self._points, self._chosen = model, points, None

    def get_number_of_solutions(self) -> int:
        return len(self._points)

    def get_solution_ids(self) -> list[Any]:
        return list(range(len(self._points)))

    def has_duals(self) -> bool:
        return bool(self._points) and self._point.duals is not None

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._points:
            raise NoSolutionError()
        values = ComponentMap(self._point.values())
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if not self._points or self._point.duals is None:
            raise NoDualsError()
        return dict(_chosen(self._point.duals(), cons_to_load, NoDualsError).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._points or self._point.reduced_costs is None:
            raise NoReducedCostsError()
        return _chosen(self._point.reduced_costs(), vars_to_load, NoReducedCostsError)

    def load_import_suffixes(self) -> None:
        """Where the point has no multipliers, the suffixes are left empty and not stale."""
        suffixes = self._collect_and_clear_import_suffixes()
        if "dual" in suffixes and self.has_duals():
            suffixes["dual"].update(self.get_duals())
        if "rc" in suffixes and self._points and self._point.reduced_costs:
            suffixes["rc"].update(self.get_reduced_costs())

    @property
    def _point(self) -> Point:
        return self._points[self._chosen or 0]

    def _set_solution_id(self, solution_id: Any) -> Any:
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(f"There is no solution {solution_id!r}. See get_solution_ids().")
        previous, self._chosen = self._chosen, solution_id
        return previous


def _chosen(entries: Entries, wanted: Sequence[Any] | None, error: type[Exception]) -> ComponentMap:
    known = ComponentMap(entries)
    if wanted is None:
        return known
    for component in wanted:
        if component not in known:
            raise error(
                f"'{component.name}' has no multiplier: it is inactive, or a network's own."
            )
    return ComponentMap((component, known[component]) for component in wanted)
