"""The finite sides of a model's rows, each as ``sign * signal - limit <= 0``."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.engine.problem.model import Model
from omlt_dca.network.graph import Array


@dataclass(frozen=True)
class Sides:
    """Each array is (sides,). A row with two finite sides appears twice."""

    rows: Array  # each side's index among the model's rows
    signals: Array  # and among its signals
    signs: Array  # -1 for a lower side, and 1 for an upper one
    limits: Array
    on_host: Array  # a mask of those that read no network

    @classmethod
    def of(cls, model: Model, margin: float) -> "Sides":
        """The rows may be missed by `margin`."""
        limits, count = np.concatenate([-model.row_lower, model.row_upper]), len(model.row_lower)
        sides = np.flatnonzero(np.isfinite(limits))
        rows, signs = sides % max(count, 1), np.where(sides < count, -1.0, 1.0)
        signals = model.layout.rows.start + rows
        return cls(rows, signals, signs, limits[sides] + margin, model.host_rows[rows])
