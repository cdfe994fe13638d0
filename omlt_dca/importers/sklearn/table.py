"""One row of data on its way through an estimator, as a symbolic tensor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.importers.agreement import ROUNDOFF
from omlt_dca.importers.tracing import linear
from omlt_dca.importers.tracing.builder import Builder
from omlt_dca.importers.tracing.categories import dependences
from omlt_dca.importers.tracing.tensor import Tensor
from omlt_dca.importers.tracing.thresholds import Origin
from omlt_dca.network.graph import Array


@dataclass
class Columns:
    """What the rules learn of the estimator's own columns, which running it again needs."""

    names: list[str]
    given: dict[int, list[Any]]  # the categories that the user listed
    # For each categorical column, its input's values and the label that each stands for.
    labels: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    pandas: dict[int, list[Any]] = field(default_factory=dict)  # those of dtype "category"
    roundoff: float = ROUNDOFF["float64"]

    def declare(self, builder: Builder, k: int, labels: Sequence[Any]) -> None:
        """Make input k a category. Whole numbers stand for themselves, and others are counted."""
        objects = getattr(labels, "dtype", None) == np.dtype(object)  # an encoder then needs those
        labels = [label for label in labels if label is not None and label == label]
        labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
        if not labels:
            raise ValueError(f"column '{self.names[k]}' has no categories. Fit it on some")
        if all(isinstance(label, Real) for label in labels):
            if (np.array(labels, float) % 1).any():
                raise ValueError(
                    f"the categories of column '{self.names[k]}' are fractions. Store it as "
                    "integers or strings"
                )
            if (fixed := builder.fixed.get(k, np.nan)) % 1 == 0 and fixed not in labels:
                labels.append(int(fixed))
            known = np.unique(np.array(labels, object if objects else None))
            builder.declare(k, known.astype(float))
        else:
            known = np.array(labels, dtype=object)
            builder.declare(k, np.arange(len(known), dtype=float), tuple(labels))
        self.labels[k] = builder.categories[k][1].values, known


@dataclass(frozen=True)
class Table:
    """`origins` says of each column if it only rises with one input, which trees can then test."""

    values: Tensor
    origins: tuple[Origin | None, ...]
    columns: Columns
    sparse: bool = False  # whether the next step gets a sparse matrix

    @property
    def size(self) -> int:
        return self.values.size

    def take(self, places: Any) -> "Table":
        places = np.asarray(places, dtype=int)
        origins = tuple(self.origins[j] for j in places)
        return replace(self, values=self.values.take(places), origins=origins)

    def computed(self, values: Tensor, sparse: bool = False) -> "Table":
        return Table(values.reshape(-1), (None,) * values.size, self.columns, sparse)

    def rising(self, values: Tensor, function: Callable[[int, Array], Array]) -> "Table":
        """With `values`, where ``function(j, v)`` rises, and rounds column j as the model does."""
        origins = (
            origin and Origin(origin.input, (*origin.steps, partial(function, j)))
            for j, origin in enumerate(self.origins)
        )
        return replace(self, values=values, origins=tuple(origins))

    def joined(self, parts: Sequence["Table"]) -> "Table":
        """The parts' columns, side by side."""
        values = self.values.builder.join([part.values for part in parts])
        origins = tuple(origin for part in parts for origin in part.origins)
        return Table(values, origins, self.columns, any(part.sparse for part in parts))

    def affine(self, weights: Any, bias: Any = 0.0) -> Tensor:
        """``weights @ values + bias``, for weights as a vector or with a row for each result."""
        weights = weights.toarray() if sparse.issparse(weights) else np.asarray(weights)
        return linear.matmul(self.values, weights.reshape(-1, self.size).T) + np.ravel(bias)

    def input_of(self, j: int) -> int | None:
        """The input that column j is, if nothing has changed it."""
        origin = self.origins[j]
        return origin.input if origin and not origin.steps else None

    def given_labels(self, j: int, reason: str) -> list[Any]:
        """The categories of column j, where the model has not kept them."""
        k = self.input_of(j)
        if k is None:  # an encoder's numbers
            return np.unique(self.category(j, [])[0]).astype(int).tolist()
        if k not in self.columns.given:
            name = self.columns.names[k]
            raise ValueError(
                f"{reason}. List them, in pandas' order if they had one, as "
                f"categories={{{name!r}: [...]}}"
            )
        return self.columns.given[k]

    def category(self, j: int, known: Sequence[Any]) -> tuple[Array, Tensor]:
        """The values that column j can take, and an indicator of each.

        The first rule to ask this of an input makes it a category with the labels `known`.
        """
        builder, k = self.values.builder, self.input_of(j)
        if k is not None:
            if k not in self.columns.labels:
                self.columns.declare(builder, k, known)
            values = self.columns.labels[k][1]
        else:
            (form,) = dependences(self.take([j]).values)
            if form is None or form.input not in self.columns.labels:
                raise ValueError(
                    "it takes a computed number for a category. Encode the column before any "
                    "other step changes it"
                )
            k = form.input
            values = form.at(self.columns.labels[k][0])
        return values, builder.read(builder.categories[k][0], values.shape)

    def coded(self, categories: Mapping[int, Sequence[Any]]) -> "Table":
        """With the labels of some columns replaced by their positions in `categories`."""
        parts, order = [self], np.arange(self.size)
        for number, (j, known) in enumerate(categories.items()):
            values, indicators = self.category(j, known)
            codes = {label: code for code, label in enumerate(known)}
            if unknown := [label for label in values.tolist() if label not in codes]:
                raise ValueError(f"it was not fitted on the category {unknown[0]!r}. Leave it out")
            table = sparse.csr_array([[float(codes[label]) for label in values.tolist()]])
            parts.append(self.computed(indicators.mapped(table)))
            order[j] = self.size + number
        return self.joined(parts).take(order)

    def pandas_coded(self, categories: dict[int, list[Any]]) -> "Table":
        """Likewise for columns of dtype "category", as a booster takes them."""
        inputs = {self.input_of(j): known for j, known in categories.items()}
        self.columns.pandas |= {k: known for k, known in inputs.items() if k is not None}
        return self.coded(categories)
