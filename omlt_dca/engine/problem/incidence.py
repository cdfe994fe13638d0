"""A host's rows as Python's own lists, for the searches that visit one entry at a time."""

from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np

from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.model import Model
from omlt_dca.network.graph import Array, Matrix


class Incidence:
    """Row r says ``low[r] <= sum of row(r)[j] * x[j] <= high[r]``. Other lists are over x."""

    def __init__(self, host: Host) -> None:
        model, self.matrix, links = host.model, host.rows.matrix, host.width - host.n
        self.row = cache(partial(_row, *_lists(self.matrix)))  # most rows are never asked for
        self.low = (model.row_lower - host.rows.offset).tolist()
        self.high = (model.row_upper - host.rows.offset).tolist()
        self.equal = (model.row_lower == model.row_upper).tolist()
        self.lower = model.lower.tolist() + [-np.inf] * links
        self.upper = model.upper.tolist() + [np.inf] * links
        self.integer = model.integer.tolist() + [False] * links
        self.input = (model.network_inputs | model.features).tolist() + [False] * links
        self.response = model.tree_outputs.tolist() + [True] * links

    @cached_property
    def rows_of(self) -> list[list[int]]:
        by_column = self.matrix.tocsc()
        return split(by_column, by_column.indices)

    def is_one_hot(self, r: int) -> bool:
        """Whether the row says that exactly one of some binaries is 1."""
        return self.equal[r] and all(
            self.integer[j] and (self.lower[j], self.upper[j], a) == (0, 1, self.low[r])
            for j, a in self.row(r).items()
        )


def _lists(matrix: Matrix) -> tuple[list[int], list[int], list[float]]:
    return matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()


def _row(starts: list[int], columns: list[int], weights: list[float], r: int) -> dict[int, float]:
    span = slice(starts[r], starts[r + 1])
    return dict(zip(columns[span], weights[span], strict=True))


def split(matrix: Matrix, values: Array) -> list[list]:
    """Split a value for each entry into a list for each CSR row, or for each CSC column."""
    flat = values.tolist()
    return [flat[a:b] for a, b in pairwise(matrix.indptr.tolist())]


def choices(model: Model) -> tuple[Array, Matrix]:
    """Rows that let at most one of some binaries be 1, and share none: with their members."""
    matrix, n = model.rows.matrix, model.n_variables
    binary = np.zeros(model.n_columns, dtype=bool)
    binary[:n] = model.integer & (model.lower == 0) & (model.upper == 1)
    row = np.repeat(np.arange(matrix.shape[0]), lengths := np.diff(matrix.indptr))
    side = np.where(matrix.data > 0, model.row_upper[row], model.row_lower[row])
    fits = binary[matrix.indices] & (abs((side - model.rows.offset[row]) / matrix.data - 1) < 1e-12)
    found = np.flatnonzero((np.bincount(row, fits, len(lengths)) == lengths) & (lengths > 1))
    rows = []
    for r in found[np.argsort((model.row_lower < model.row_upper)[found], kind="stable")]:
        if binary[members := matrix.indices[matrix.indptr[r] : matrix.indptr[r + 1]]].all():
            binary[members] = False
            rows.append(r)
    return np.array(rows, dtype=int), abs(matrix[np.array(rows, dtype=int)][:, :n]).sign()
