"""Resize a tensor one axis at a time, by nearest neighbours or linear interpolation."""

import numpy as np

from omlt_dca.importers.tracing.layout import check_result
from omlt_dca.importers.tracing.tensor import Tensor
from omlt_dca.network.graph import Array


def resampled(x: Tensor, axis: int, places: Array) -> Tensor:
    """`x` read at `places` along `axis`: between neighbours, and at the edge beyond them."""
    check_result(x, [x.size // x.shape[axis], len(places)])
    places = np.clip(places, 0, x.shape[axis] - 1)
    sides = np.floor(places).astype(int), np.ceil(places).astype(int)
    index = np.stack([x.positions().take(side, axis) for side in sides], -1)
    weights = np.stack([1 - (places - sides[0]), places - sides[0]], -1)
    return x.combine(index, weights.reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim), 2))
