"""Pyomo components whose members are *written*, that is made, only when something first reads them.

Pyomo reaches an indexed component's members through its dictionary ``_data``, and a row's
expression through ``_expr``. Both are left unset here, and filled in on first access. So printing,
transformations and other solvers see an ordinary component, while a clone or a pickle of an
unwritten one stays unwritten.
"""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint, ScalarConstraint
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.mpec.complementarity import IndexedComplementarity


class Lazy:
    """Mixed into an indexed component. `rule` must survive copying, as a `partial` does."""

    def __init__(self, index_set: Any, rule: Callable[..., Any], **keywords: Any) -> None:
        super().__init__(index_set, **keywords)  # type: ignore[call-arg]
        for own_set in vars(self)["_anonymous_sets"] or ():
            own_set.construct()
        self._constructed, self.lazy_rule = True, rule
        del self._data

    @property
    def written(self) -> bool:
        return "_data" in vars(self)

    @cached_property
    def _data(self) -> dict[Any, Any]:
        data = vars(self)["_data"] = {}
        try:
            self._write(data)
        except BaseException:  # Ctrl-C must not leave half a layer
            del self._data
            raise
        return data

    def _write(self: Any, data: dict[Any, Any]) -> None:
        raise NotImplementedError

    def is_reference(self) -> bool:
        return False

    def _create_objects_for_deepcopy(self: Any, memo: Any, components: Any) -> Any:
        if self.written:
            return super()._create_objects_for_deepcopy(memo, components)  # type: ignore[misc]
        return ComponentBase._create_objects_for_deepcopy(self, memo, components)


class LazyBlocks(Lazy, IndexedBlock):
    """``rule(blocks)`` fills in the list of empty blocks."""

    def _write(self, data: dict[Any, Any]) -> None:
        self.lazy_rule([self[index] for index in self.index_set()])


class LazyVariables(Lazy, IndexedVar):
    """``rule()`` returns the list of values, and whether they are stale. `owner` is free to use."""

    def __init__(self, index_set: Any, rule: Callable[..., Any], domain: Any, owner: Any) -> None:
        super().__init__(index_set, rule, domain=domain)
        self.own_domain, self.owner = domain, owner

    def _write(self, data: dict[Any, Any]) -> None:
        values, stale = self.lazy_rule()
        first = VarData(self)
        first.domain, first.stale = self.own_domain, stale
        for index, value in enumerate(values):
            variable = data[index] = VarData.copy(first)
            variable._index, variable._value = index, value


class LazyPairs(Lazy, IndexedComplementarity):
    """``rule(index)`` returns a pair's two sides."""

    def _write(self, data: dict[Any, Any]) -> None:
        self._sides = [self.add(index, self.lazy_rule(index))._args for index in self.index_set()]

    def is_unchanged(self, pair: Any) -> bool:
        return pair._args is self._sides[pair.index()]


class _LazyExpression:
    """Mixed into a row. It is `pending` until its expression is read or `rewritten`."""

    __slots__ = ()

    def _postpone(self: Any) -> None:
        self.pending, self.rewritten = True, False
        del self._expr

    def __getattr__(self: Any, name: str) -> Any:
        if name != "_expr":  # Python comes here while that slot of Pyomo's is empty
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")
        self._expr, self.pending = self.original(), False
        return self._expr

    def set_value(self: Any, expr: Any) -> None:
        super().set_value(expr)  # type: ignore[misc]
        self.pending, self.rewritten = False, True

    def __getstate__(self: Any) -> Any:
        # Writing the row now would write variables that have already been copied as unwritten.
        if not self.pending:
            return super().__getstate__()
        self._expr = None
        try:
            return super().__getstate__()
        finally:
            del self._expr

    def __setstate__(self: Any, state: Any) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        if self.pending:
            del self._expr


class LazyMember(_LazyExpression, ConstraintData):
    """One row of a `LazyRows`."""

    __slots__ = ("pending", "position", "rewritten")

    def __init__(self, expr: Any = None, component: Any = None) -> None:
        super().__init__(expr, component)
        self.position: int | None = None
        self.pending, self.rewritten = False, True

    def original(self) -> Any:
        """The row as the rule gives it, or None for one that the user added."""
        return None if self.position is None else self.parent_component().lazy_rule(self.position)


class LazyRows(Lazy, IndexedConstraint):
    """``rule(position)`` returns a row. Even once they are listed, each waits until it is read."""

    _ComponentDataClass = LazyMember

    def _write(self, data: dict[Any, Any]) -> None:
        component = weakref.ref(self)
        for position, key in enumerate(self.index_set()):
            row = data[key] = LazyMember()
            row._component, row._index, row.position = component, key, position
            row._postpone()


class LazyRow(_LazyExpression, ScalarConstraint):
    """A single row, which ``original()`` returns."""

    def __init__(self, original: Callable[[], Any]) -> None:
        super().__init__()
        self._constructed, self._data[None], self.original = True, self, original
        self._postpone()
