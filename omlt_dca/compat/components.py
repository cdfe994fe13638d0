"""Look inside a Pyomo model quickly, and without writing its lazy components."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from pyomo.core.base.block import Block
from pyomo.core.base.component import ActiveComponent

from omlt_dca.compat.lazy import Lazy


def is_unwritten(component: Any) -> bool:
    return isinstance(component, Lazy) and not component.written


def members(component: Any) -> list[Any]:
    """The active members of a component that can be deactivated, in the order of its index."""
    if component.is_indexed():
        found = component.values()
    else:
        found = getattr(component, "_data", {None: component}).values()
    return [each for each in found if each.active]


def member(component: Any, index: Any) -> Any:
    """None if the user deleted it. Indexing could construct it anew."""
    return None if component is None else component._data.get(index)


def walk(root: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Each active block, breadth first, with its active components of kinds that can be inactive.

    Unwritten blocks are listed as components, and not entered.
    """
    queue, seen = deque([root] if root.active else []), {id(root)}
    while queue:
        block = queue.popleft()
        found = [c for c, _ in block._decl_order if isinstance(c, ActiveComponent) and c.active]
        yield block, found
        for component in found:
            if component.ctype is Block and not is_unwritten(component):
                # A Reference lists a block a second time.
                new = [child for child in members(component) if id(child) not in seen]
                seen.update(map(id, new))
                queue += new


def restricted(variables: Any, domain: Any) -> list[Any]:
    """The indices at which a variable is fixed, has a bound, or has another domain."""
    return [
        index
        for index, v in variables._data.items()
        if v._fixed or v._lb is not None or v._ub is not None or v._domain is not domain
    ]


def elements(variables: Any) -> dict[Any, Any]:
    """An indexed variable's members by index. Do not change the result."""
    return variables._data


def pair_sides(pair: Any) -> list[tuple[Any, ...]]:
    """A pair's two sides, each (lower, body, upper) or, for an equality, (value, body)."""
    return [pair._canonical_expression(argument) for argument in pair._args]


def aggregated_variables(block: Any) -> list[tuple[Any, Any]]:
    """Each variable that contrib.aggregate_vars replaced on this block, with its replacement."""
    info = block.component("_var_aggregator_info")
    return [] if info is None else list(info.var_to_z.items())
