"""Load a fitted scikit-learn estimator, or a model of XGBoost, LightGBM or CatBoost."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from omlt_dca.importers.assembly import assemble
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.importers.interface import Port, by_name, read_box
from omlt_dca.importers.refusals import refusing
from omlt_dca.importers.sklearn.boosters import booster_columns, copied, opened
from omlt_dca.importers.sklearn.compositions import steps_of, through
from omlt_dca.importers.sklearn.forests import AVERAGES, averaged_method, moments
from omlt_dca.importers.sklearn.kernels import process_moments
from omlt_dca.importers.sklearn.oracle import EstimatorOracle
from omlt_dca.importers.sklearn.rules import Prediction, kinds_of, library_of, predicts, result_of
from omlt_dca.importers.sklearn.table import Columns, Table
from omlt_dca.importers.tracing.builder import Builder
from omlt_dca.importers.tracing.thresholds import Origin

METHODS = "predict_proba", "decision_function", "predict", "transform", "score_samples"
# A variance is a difference of larger numbers. This share of them keeps it above zero.
VARIANCE_FLOOR = 1e-13


def load_sklearn(
    estimator: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    input_bounds: Any = None,
    scaling_object: Any = None,
    outputs: str | Sequence[str] | None = None,
    categories: Mapping[str, Sequence[Any]] | None = None,
) -> LoadedNetwork:
    """Read a fitted estimator, Pipeline or booster, and check the result against its predictions.

    There is one input for each column that it was fitted on. A classifier gives its probabilities,
    or its decision function if it has none.

    Args:
        estimator: A fitted estimator or ``Pipeline``, which is not changed. Or a model of XGBoost,
            LightGBM or CatBoost: an estimator, a ``Booster``, or the path of a saved one.
        lower: Bounds on the columns: scalars, arrays, or dicts or Series by column name.
        upper: Their other side, in the same forms.
        input_bounds: The same bounds as ``{index or name: (lower, upper)}``.
        scaling_object: OMLT's scaling between the block's variables and the columns.
        outputs: What to expose: names of its methods, such as ``"decision_function"``, or
            ``"mean"`` and ``"std"``.
        categories: The labels of columns, by name, where the model has not stored them.

    Returns:
        A network for ``ComplementarityReluFormulation``.

    Raises:
        TypeError: `estimator` is none of those.
        ValueError: It is not fitted, or a part of it or the bounds cannot be used.
        OSError: The file is missing.

    Example:
        >>> net = load_sklearn(pipeline, lower={"price": 0}, upper={"price": 2})  # doctest: +SKIP
    """
    is_path = isinstance(estimator, str | os.PathLike)
    if not is_path and not kinds_of(estimator):
        raise TypeError(
            f"Expected a fitted estimator, a Booster or a path, and got {type(estimator).__name__}."
        )
    with refusing(f"Cannot load {estimator if is_path else 'the ' + type(estimator).__name__}"):
        # A copy, so that a later fit does not change the check.
        estimator = opened(Path(estimator)) if is_path else copied(estimator)
        known, count = _columns(estimator)
        names = known or [f"x{k}" for k in range(count)]
        inputs, builder = [Port("X", (1, count), tuple(names))], Builder([(count,)])
        box = read_box(inputs, lower, upper, input_bounds)
        builder.fixed = {int(k): box.lower[k] for k in np.flatnonzero(box.lower == box.upper)}
        columns = Columns(names, _listed(categories or {}, names))
        for k, labels in columns.given.items():
            columns.declare(builder, k, labels)
        methods = _methods(estimator, outputs)
        x = Table(builder.inputs[0], tuple(Origin(k, ()) for k in range(count)), columns)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found = _traced(estimator, x, methods)
            values = [result_of(steps_of(estimator)[-1], found, method) for method in methods]
        if not any(each.size for each in values):
            raise ValueError("it gives no columns, so there is nothing to optimise")
        ranking = found.get("ranks"), found.get("classes", getattr(estimator, "classes_", None))
        oracle = EstimatorOracle(estimator, methods, columns, bool(known))
        return assemble(builder, inputs, values, box, scaling_object, oracle, *ranking)


def _columns(estimator: Any) -> tuple[list[str], int]:
    """The columns' names, if it was fitted with any, and their number."""
    first: Any = next(iter(steps_of(estimator)), None)
    try:
        if library_of(first):
            return booster_columns(first)
        count = 1 if hasattr(first, "X_thresholds_") else first.n_features_in_
    except (AttributeError, ValueError, TypeError):
        raise ValueError(
            f"{type(first).__name__} is not fitted, or has no n_features_in_. Fit it on a table"
        ) from None
    return [str(name) for name in getattr(first, "feature_names_in_", [])], count


def _listed(categories: Mapping[str, Sequence[Any]], names: list[str]) -> dict[int, list[Any]]:
    given = by_name(categories, names, "categories", None)
    if categories and (given is categories or any(isinstance(each, str) for each in given)):
        raise ValueError("categories must be a dict from columns' names to lists of labels")
    return {k: list(dict.fromkeys(labels)) for k, labels in enumerate(given) if labels is not None}


def _methods(estimator: Any, outputs: str | Sequence[str] | None) -> list[str]:
    """The method behind each output. A predict that gives a class is none."""
    last = steps_of(estimator)[-1]
    choosing = {"ClassifierMixin", "OutlierMixin", "ClusterMixin", "DensityMixin"}
    has = [name for name in METHODS if hasattr(estimator, name)]
    if choosing & set(kinds_of(last)) or "predict_proba" in has:
        has = [name for name in has if name != "predict"]
    if not has:
        raise ValueError(f"{type(last).__name__} gives no number to optimise. Use another model")
    meanings = {name: name for name in has} | {"mean": has[0], "std": "std", "variable": has[0]}
    meanings |= {"probabilities": has[0], "scores": "decision_function" if has[1:] else has[0]}
    names = has[:1] if outputs is None else [outputs] if isinstance(outputs, str) else list(outputs)
    if not names or any(meanings.get(name) not in (*has, "std") for name in names):
        raise ValueError(f"it has no outputs {names}. Choose among {[*has, 'mean', 'std']}")
    return [meanings[name] for name in names]


def _traced(estimator: Any, x: Table, methods: list[str]) -> Prediction:
    *first, last = steps_of(estimator)
    x, found = through(first, x), {}
    if "std" in methods:
        return _mean_and_deviation(last, x)
    if methods != ["transform"] or {"KMeans", "MiniBatchKMeans"} & set(kinds_of(last)):
        found = predicts.apply(last, x)
    if "transform" in methods and "transform" not in found:
        found["transform"] = through([last], x).values
    return found


def _mean_and_deviation(last: Any, x: Table) -> Prediction:
    kinds = kinds_of(last)
    if "GaussianProcessRegressor" in kinds:
        mean, variance = process_moments(last, x, variance=True)
        size = last.kernel_.diag(last.X_train_).max() * np.square(last._y_train_std)
    elif set(kinds) & set(AVERAGES) and hasattr(last, averaged_method(last)):
        mean, variance = moments(last, x, variance=True)
        trees = [each.tree_ for each in last.estimators_ if hasattr(each, "tree_")]
        size = max((np.ptp(tree.value, axis=0).max() ** 2 for tree in trees), default=1e-6)
    else:
        raise ValueError(
            f"{type(last).__name__} has no 'std'. That takes a Gaussian process, a forest, a "
            "bagging or a vote"
        )
    deviation = (variance + VARIANCE_FLOOR * size).activate("sqrt")
    found = {averaged_method(last): mean, "std": deviation}
    return found | {"ranks": mean} if hasattr(last, "classes_") else found
