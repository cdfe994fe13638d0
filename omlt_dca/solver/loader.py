"""Pyomo's solution loader, over the distinct local optima that a solve found."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from omlt_dca.compat.components import assign, components_of
from omlt_dca.compat.results import NumberedLoader
from omlt_dca.solver.outcome import Entries, Point


class Loader(NumberedLoader):
    """Solution 0 is the best. A point has duals if a region's program ended there."""

    def __init__(self, model: Any, points: list[Point], sense: Any) -> None:
        super().__init__()
        self._model, self._points, self.sense = model, points, sense

    def get_number_of_solutions(self) -> int:
        return len(self._points)

    def has_duals(self) -> bool:
        return bool(self._points) and self._point.duals is not None

    def table(self, variables: list[Any]) -> list[list[float | None]]:
        """For each solution, the variables' values and then the objective's."""
        fixed = [variable for variable in variables if variable.fixed]
        try:  # a point omits fixed variables, whose values may have changed since the solve
            for variable in fixed:
                variable.unfix()
            rows = []
            for point in self._points:
                found = {id(variable): value for variable, value in point.values()}
                if found.keys().isdisjoint(map(id, variables)):
                    raise ValueError(
                        f"These results have no value of '{variables[0].name}'. Pass those of a "
                        "solve in which its block took part."
                    )
                rows.append([*(found.get(id(v), v.value) for v in variables), point.objective])
            return rows
        finally:
            for variable in fixed:
                variable.fixed = True

    def for_classic_results(self) -> "Loader":
        return _Unsaved(self._model, self._points, self.sense)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is not None:
            super().load_vars(vars_to_load)
            return
        with PauseGC():  # neurons that nothing has read are left out, and follow from the rest
            assign(self._point.values())
        self._point.loaded()
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if vars_to_load is None:
            self._write_neurons()
            return ComponentMap(self._point.values())
        values = ComponentMap(self._point.values())
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if not self._points or self._point.duals is None:
            raise NoDualsError()
        return dict(_chosen(self._point.duals(), cons_to_load, NoDualsError).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._points or self._point.reduced_costs is None:
            raise NoReducedCostsError()
        if vars_to_load is None:
            self._write_neurons()
        return _chosen(self._point.reduced_costs(), vars_to_load, NoReducedCostsError)

    def load_import_suffixes(self) -> None:
        """Where the point has no multipliers, the suffixes are left empty and not stale."""
        named: dict[str, Any] = {}
        for suffix in components_of(self._model, pyo.Suffix):
            if suffix.import_enabled():
                suffix.clear()
                named.setdefault(suffix.local_name, suffix)
        if "dual" in named and self.has_duals():
            named["dual"].update(self.get_duals())
        if "rc" in named and self.has_duals():
            named["rc"].update(self.get_reduced_costs())

    @property
    def _point(self) -> Point:
        if not self._points:
            raise NoSolutionError()
        return self._points[self.chosen]

    def _write_neurons(self) -> None:
        for variables in self._model.component_objects(pyo.Var, active=True):
            len(variables)  # counting a lazy component's members writes them


class _Unsaved(Loader):
    """Becomes None when classic results are pickled or copied, to leave the model behind."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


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
