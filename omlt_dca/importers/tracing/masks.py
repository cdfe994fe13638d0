"""Attention masks: scores that are pushed so far down that a softmax gives them no weight."""

import numpy as np

from omlt_dca.importers.tracing.tensor import Tensor, Value
from omlt_dca.network.graph import Array

# Models mask with minus infinity, with their type's least number, or with -1e9. The bias of a
# masked score is that plus a little.
MASK_LEVEL = -9e8
# Stands for minus infinity, so that zero times it is zero. No layer may hold it.
MINUS_INFINITY = -1e300


def as_finite(value: Value) -> Value:
    """A constant with `MINUS_INFINITY` in place of minus infinity."""
    if isinstance(value, Tensor) or not np.isneginf(value).any():
        return value
    return np.where(np.isneginf(value), MINUS_INFINITY, np.asarray(value, float))


def masked(scores: Tensor, allowed: Array) -> Tensor:
    return scores + np.where(allowed, 0, MINUS_INFINITY)


def is_masked(scores: Tensor) -> Array:
    """For each flat element."""
    return scores.bias < MASK_LEVEL
