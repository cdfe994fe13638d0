"""Every operator that may act on a variable. On constants, any standard operator may."""

from omlt_dca.importers.onnx.operators import (
    arithmetic,
    assignments,
    curves,
    kinks,
    recurrent,
    resizing,
    selections,
    sequences,
    shapes,
    sliding,
)

_GROUPS = (
    arithmetic.rules,
    sliding.rules,
    resizing.rules,
    shapes.rules,
    selections.rules,
    assignments.rules,
    kinks.rules,
    sliding.maxima,
    curves.rules,
    recurrent.rules,
    sequences.rules,
)
OPERATORS = {name: operator for group in _GROUPS for name, operator in group.operators.items()}
