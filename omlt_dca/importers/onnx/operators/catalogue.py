"""Every operator that may act on a variable. On constants, any standard operator may."""

from omlt_dca.importers.onnx.operators import (
    arithmetic,
    assignments,
    curves,
    encoders,
    kinks,
    recurrent,
    resizing,
    scores,
    selections,
    sequences,
    shapes,
    sliding,
    trees,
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
    encoders.rules,
    scores.rules,
    trees.rules,
)
OPERATORS = {name: operator for group in _GROUPS for name, operator in group.operators.items()}
