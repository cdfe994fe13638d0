"""Load a fitted scikit-learn estimator."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from omlt_dca._support import require
from omlt_dca.importers.agreement import ROUNDOFF, Evaluation, Oracle
from omlt_dca.importers.assembly import refusing
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.importers.onnx.file import read_model
from omlt_dca.importers.onnx.reader import convert
from omlt_dca.network.graph import Array


def load_sklearn(
    estimator: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    input_bounds: Any = None,
    scaling_object: Any = None,
    outputs: str | Sequence[str] | None = None,
) -> LoadedNetwork:
    """Read a fitted estimator or Pipeline, and check the result against its own predictions.

    There is one input for each column that it was fitted on. A classifier gives its probabilities,
    or its decision function if it has none. LightGBM's and XGBoost's estimators load too. It needs
    the ``sklearn`` extra.

    Args:
        estimator: A fitted estimator or ``Pipeline``, which is not changed.
        lower: Bounds on the columns: scalars, arrays, or dicts or Series by column name.
        upper: Their other side, in the same forms.
        input_bounds: The same bounds as ``{index or name: (lower, upper)}``.
        scaling_object: OMLT's scaling between the block's variables and the columns.
        outputs: Names of the exported tensors to expose, in place of the prediction.

    Returns:
        A network for ``ComplementarityReluFormulation``.

    Raises:
        ImportError: The ``sklearn`` extra is not installed.
        TypeError: `estimator` is not a scikit-learn estimator.
        ValueError: It is not fitted, or a part of it or the bounds cannot be used.

    Example:
        >>> net = load_sklearn(pipeline, lower={"price": 0}, upper={"price": 2})  # doctest: +SKIP
    """
    require("skl2onnx", "sklearn")
    from omlt_dca.importers.sklearn.export import category_codes, exported

    if not hasattr(estimator, "get_params") or isinstance(estimator, type):
        raise TypeError(
            f"Expected a fitted scikit-learn estimator, and got {type(estimator).__name__}. Use "
            "load_onnx for a file, or for a Booster that onnxmltools has converted."
        )
    with refusing(f"Cannot load the {type(estimator).__name__}"):
        estimator = copy.deepcopy(estimator)  # so that a later fit does not change the check
        model, names = exported(estimator)
        return convert(
            read_model(model),
            lower=lower,
            upper=upper,
            input_bounds=input_bounds,
            scaling_object=scaling_object,
            outputs=outputs,
            columns=names,
            codes=category_codes(estimator),
            original=partial(EstimatorOracle, estimator, names) if outputs is None else None,
        )


class EstimatorOracle(Oracle):
    """`labels` has the strings that an input's values count, for each input of strings."""

    def __init__(self, estimator: Any, names: list[str], labels: dict[int, Sequence[str]]) -> None:
        self._estimator, self._names, self._labels = estimator, names, labels

    def evaluations(self, points: Array) -> Iterator[Evaluation]:
        from sklearn.base import is_regressor

        last = "predict" if is_regressor(self._estimator) else "transform"
        methods = "predict_proba", "decision_function", last
        method = next((name for name in methods if hasattr(self._estimator, name)), "predict")
        try:
            with warnings.catch_warnings(action="ignore"):
                found = getattr(self._estimator, method)(self._table(points))
        except Exception as error:  # LightGBM and XGBoost have their own classes
            raise ValueError(
                f"its {method} fails at a point within the bounds ({error}). Narrow the bounds to "
                "its domain, and encode categories in a Pipeline"
            ) from error
        found = found.toarray() if hasattr(found, "toarray") else found
        found = np.hstack(found) if isinstance(found, list) else np.asarray(found, dtype=float)
        outputs = found.reshape(points.shape[1], -1).T
        yield Evaluation(f"the estimator's {method}", ROUNDOFF["float32"], points, outputs)

    def _table(self, points: Array) -> Any:
        columns = list(points)
        for k, labels in self._labels.items():
            known = [np.nan if label == "nan" else label for label in labels]  # missing data
            columns[k] = np.array(known, dtype=object)[np.rint(points[k]).astype(int)]
        # LightGBM and XGBoost take the codes of their categories only in an array.
        boosted = type(self._estimator).__module__.startswith(("lightgbm", "xgboost"))
        if boosted or not hasattr(self._estimator, "feature_names_in_"):
            return np.transpose(columns)
        import pandas  # since it was fitted on a DataFrame

        return pandas.DataFrame(dict(zip(self._names, columns, strict=True)))
