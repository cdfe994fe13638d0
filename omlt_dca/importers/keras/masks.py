"""The mask that ``Embedding(mask_zero=True)`` hands to later layers: 0 at the padding, else 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omlt_dca.importers.tracing.categories import dependences, lookup
from omlt_dca.importers.tracing.tensor import Tensor, Value


@dataclass(frozen=True)
class Unequal:
    """``tokens != padding``. Keras may compute it before the Embedding has made them categories."""

    tokens: Tensor
    padding: Any


def mask_values(mask: Any) -> Value:
    """Zeros and ones, as a constant or as a sum of the tokens' indicators."""
    if isinstance(mask, np.ndarray):
        return mask.astype(bool).astype(float)
    if isinstance(mask, Unequal) and isinstance(mask.padding, int | float | np.ndarray):
        categories = mask.tokens.builder.steps.categories
        if all(each and each.input in categories for each in dependences(mask.tokens)):
            return lookup(mask.tokens, np.zeros(1), [np.asarray(mask.padding).item()], 1.0)
    raise ValueError(
        "its mask depends on the inputs, and not through an Embedding with mask_zero. "
        "Use a constant mask, or none"
    )
