"""Export an estimator with skl2onnx, working out from the fit what type each column has."""

import copy
import math
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import onnx
import skl2onnx
from skl2onnx.common import data_types
from sklearn.base import is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC, NuSVC
from sklearn.utils.validation import check_is_fitted

from omlt_dca.importers.onnx.outputs import output_names
from omlt_dca.importers.sklearn.converters import (
    exact_scalers,
    library_of,
    register_booster,
    with_matern_mended,
)

_ML_OPSET = 3  # the newest that the converters of LightGBM and XGBoost write


def exported(estimator: Any) -> tuple[onnx.ModelProto, list[str]]:
    """The model, and the names of its columns."""
    try:
        check_is_fitted(estimator)
        count = estimator.n_features_in_
    except (NotFittedError, AttributeError):
        raise ValueError("it is not fitted. Call its fit method first") from None
    names = [str(n) for n in getattr(estimator, "feature_names_in_", [])]
    estimator = copy.deepcopy(estimator)
    for part in _parts(estimator):
        _drop_imputers(part)
    parts = list(_parts(estimator))
    for part in parts:
        _prepare(part)
    try:
        with warnings.catch_warnings(action="ignore"), with_matern_mended(parts):
            model = skl2onnx.convert_sklearn(
                estimator,
                custom_conversion_functions=exact_scalers(parts),
                initial_types=_inputs(estimator, parts, count),
                target_opset={
                    "ai.onnx.ml": _ML_OPSET,
                    "": skl2onnx.get_latest_tested_opset_version(),
                },
            )
    except Exception as error:  # converters raise all kinds
        reason = " ".join(str(error).split())[:300]
        raise ValueError(f"skl2onnx cannot export it ({reason}). Replace that part") from error
    if is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        _keep_one_score(model, estimator, parts)
    return model, names or [f"x{k}" for k in range(count)]


def category_codes(estimator: Any) -> dict[int, list[Any]]:
    """The columns that LightGBM took as pandas categories, with the labels that its codes count."""
    if library_of(estimator) != "lightgbm":
        return {}
    columns = estimator.booster_.params.get("categorical_feature") or []
    labels = estimator.booster_.pandas_categorical or []
    return dict(zip(columns, labels, strict=True)) if len(columns) == len(labels) else {}


def _keep_one_score(model: onnx.ModelProto, classifier: Any, parts: list[Any]) -> None:
    """With two classes the decision function is one number, where ONNX has it with both signs."""
    if len(classifier.classes_) == 2:
        (scores,), graph = output_names(model.graph, None), model.graph
        column = 0 if isinstance(parts[-1], SVC | NuSVC) else -1
        graph.initializer.append(onnx.numpy_helper.from_array(np.array([column]), "score_column"))
        graph.node.append(
            onnx.helper.make_node("Gather", [scores, "score_column"], ["score"], axis=-1)
        )
        del graph.output[:]
        graph.output.add(name="score")


def _parts(estimator: Any) -> Iterator[Any]:
    """The estimator, and every fitted one inside it."""
    yield estimator
    if isinstance(estimator, Pipeline):
        inner = [step for _, step in estimator.steps]
    elif isinstance(estimator, ColumnTransformer):
        inner = [step for _, step, _ in estimator.transformers_]
    else:
        inner = [*np.ravel(np.array(getattr(estimator, "estimators_", []), dtype=object))]
        inner += [
            getattr(estimator, name, None) for name in ("best_estimator_", "final_estimator_")
        ]
    for part in inner:
        if hasattr(part, "get_params"):
            yield from _parts(part)


def _inputs(estimator: Any, parts: list[Any], count: int) -> list[tuple[str, Any]]:
    """One matrix of numbers, or an input for each column if some hold strings."""
    # A Gaussian process's weights are large and cancel, which float32 does not survive.
    double = any(isinstance(part, GaussianProcessRegressor) for part in parts)
    number = data_types.DoubleTensorType if double else data_types.FloatTensorType
    strings = _string_columns(estimator, list(range(count)))
    if not strings:
        return [("X", number([None, count]))]
    kinds = [data_types.StringTensorType if k in strings else number for k in range(count)]
    return [(f"x{k}", kind([None, 1])) for k, kind in enumerate(kinds)]


def _string_columns(estimator: Any, columns: list[int]) -> set[int]:
    """Of the columns that go into `estimator`, those that its first step encodes as strings."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        return _string_columns(estimator.steps[0][1], columns)
    if isinstance(estimator, ColumnTransformer):
        return {
            k
            for _, part, chosen in estimator.transformers_
            for k in _string_columns(part, [columns[j] for j in chosen])
        }
    categories = zip(columns, getattr(estimator, "categories_", []), strict=False)
    return {k for k, values in categories if isinstance(values[0], str)}


def _drop_imputers(part: Any) -> None:
    """A variable is never missing, and skl2onnx cannot export most imputers of categories."""
    if isinstance(part, Pipeline):
        part.steps = [step for step in part.steps[:-1] if not _is_idle(step[1])] + part.steps[-1:]


def _is_idle(step: Any) -> bool:
    if not isinstance(step, SimpleImputer):
        return step is None or (isinstance(step, str) and step == "passthrough")
    same_columns = len(step.get_feature_names_out()) == step.n_features_in_
    return same_columns and not (
        isinstance(step.missing_values, Real) and math.isfinite(step.missing_values)
    )


def _prepare(part: Any) -> None:
    """Make one part of a copy fit for skl2onnx."""
    if isinstance(part, ColumnTransformer):  # by position, as ONNX's names allow few characters
        places = part._transformer_to_input_indices
        part.transformers_ = [(name, step, places[name]) for name, step, _ in part.transformers_]
    for k, values in enumerate(getattr(part, "categories_", [])):
        if not isinstance(values[0], str) and not (values.astype(float) % 1).any():
            part.categories_[k] = values.astype(np.int64)
    if np.any(getattr(part, "is_categorical_", None)):
        raise ValueError(
            f"skl2onnx misreads the categorical_features of a {type(part).__name__}. "
            "Encode them with a OneHotEncoder in a Pipeline"
        )
    library = library_of(part)
    if library == "xgboost":
        part.get_booster().feature_names = None  # its converter knows only f0, f1 and so on
    if library in ("xgboost", "lightgbm"):
        register_booster(part)
