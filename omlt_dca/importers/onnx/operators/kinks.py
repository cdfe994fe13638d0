"""Piecewise-linear operators."""

import numpy as np
from scipy import sparse

from omlt_dca.importers.onnx.operators.rule import Inequality, Jump, OnnxNode, RuleSet
from omlt_dca.importers.tracing import piecewise
from omlt_dca.importers.tracing.layout import assembled
from omlt_dca.importers.tracing.limits import check_elements
from omlt_dca.importers.tracing.smooth import as_finite
from omlt_dca.importers.tracing.tensor import Tensor, Value, exact
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import to_sparse

# Two sides of a Where are computed from the same float64 matrices, so they meet to rounding.
CONTINUITY_TOLERANCE = 1e-12

rules = RuleSet("piecewise linear")

rules.by_name("Relu LeakyRelu HardSigmoid Abs ReduceMax ReduceMin ReduceL1")
rules("Max")(lambda node, *values: piecewise.maximum(values))
rules("Min")(lambda node, *values: piecewise.minimum(values))
rules("Greater", "GreaterOrEqual")(lambda node, a, b: Inequality(a - b))
rules("Less", "LessOrEqual")(lambda node, a, b: Inequality(b - a))
rules("Equal", "Sign")(lambda node, *values: Jump())
# A Boolean that is a tensor, such as an input or a category's mask, holds 0 or 1.
rules("Not")(lambda node, x: 1 - x)
rules("And")(lambda node, a, b: piecewise.minimum([a, b]))
rules("Or")(lambda node, a, b: piecewise.maximum([a, b]))
# Where a network is defined at all, its values are finite.
rules("IsNaN", "IsInf")(lambda node, x: np.zeros(x.shape, bool))


@rules("PRelu")
def parametric_relu(node: OnnxNode, x: Value, slope: Value) -> Tensor:
    if isinstance(x, Tensor):
        return piecewise.leaky_relu(x, slope)
    return slope * np.minimum(x, 0) + np.maximum(x, 0)


@rules("Clip")
def clip(node: OnnxNode, x: Value, low: Value = None, high: Value = None) -> Tensor:
    low = node.get("min", -np.inf) if low is None else low.reshape(())
    high = node.get("max", np.inf) if high is None else high.reshape(())
    return piecewise.clip(x, low, high)


@rules("Where")
def where(node: OnnxNode, condition: Value, if_true: Value, if_false: Value) -> Tensor | Jump:
    """A mask, or a comparison at whose boundary the two sides meet, as in a leaky ReLU."""
    if isinstance(condition, Tensor):
        return condition * (exact(if_true) - exact(if_false)) + if_false
    if not isinstance(condition, Inequality):
        check_elements(np.broadcast_shapes(condition.shape, if_true.shape, if_false.shape))
        sides = as_finite(if_true), as_finite(if_false)
        return assembled(sides, lambda arrays: np.where(condition, *arrays))
    margin = condition.margin
    gap = margin.builder.lift(if_true) - if_false
    shape = np.broadcast_shapes(margin.shape, gap.shape)
    slope = _ratio(gap.broadcast_to(shape), margin.broadcast_to(shape))
    return Jump() if slope is None else piecewise.relu(margin) * slope.reshape(shape) + if_false


def _ratio(gap: Tensor, margin: Tensor) -> Array | None:
    """The constants c for which ``gap = c * margin``, if there are any."""
    zeros = {source: matrix.shape for source, matrix in (gap.terms | margin.terms).items()}
    blocks = ([*(zeros | t.terms).values(), t.bias[:, None]] for t in (gap, margin))
    top, bottom = (sparse.hstack([*map(to_sparse, each)]) for each in blocks)
    norms = (bottom * bottom).sum(axis=1)
    ratio = (top * bottom).sum(axis=1) / np.where(norms > 0, norms, np.nan)
    misfit = abs(top - sparse.diags_array(ratio) @ bottom).sum(axis=1)
    fits = np.all(misfit <= CONTINUITY_TOLERANCE * abs(top).sum(axis=1))
    return ratio if fits and not np.isnan(ratio).any() else None
