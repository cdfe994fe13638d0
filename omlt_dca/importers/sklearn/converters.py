"""What skl2onnx is lent for one export: other libraries' converters, and two corrections."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import Mock, patch

import numpy as np
import skl2onnx
from onnx import TensorProto
from skl2onnx.common import data_types, shape_calculator
from skl2onnx.operator_converters.common import concatenate_variables
from sklearn import preprocessing
from sklearn.base import is_classifier
from sklearn.gaussian_process import GaussianProcessRegressor

from omlt_dca._support import require


def library_of(estimator: Any) -> str:
    return type(estimator).__module__.partition(".")[0]


def register_booster(part: Any) -> None:
    """Register the converter from onnxmltools, as skl2onnx's documentation advises."""
    library, kind = library_of(part), type(part)
    module = {"xgboost": "XGBoost", "lightgbm": "LightGbm"}[library]
    converters = require(f"onnxmltools.convert.{library}.operator_converters.{module}", "sklearn")
    shapes = shape_calculator.calculate_linear_regressor_output_shapes
    options: dict[str, Any] = {"split": None}
    if is_classifier(part):
        shapes = shape_calculator.calculate_linear_classifier_output_shapes
        options = {"nocl": [True, False], "zipmap": [True, False, "columns"]}
    rule = getattr(converters, f"convert_{library}")
    skl2onnx.update_registered_converter(
        kind, library + kind.__name__, shapes, rule, options=options
    )


def with_matern_mended(parts: list[Any]) -> AbstractContextManager[Any]:
    """For a Matern kernel with nu=2.5, skl2onnx 1.20 writes ``dtype=type`` for ``dtype=dtype``."""
    kernels = [part.kernel_ for part in parts if isinstance(part, GaussianProcessRegressor)]
    orders = [v for kernel in kernels for k, v in kernel.get_params().items() if k.endswith("nu")]
    if 2.5 not in orders:
        return nullcontext()
    both = Mock(wraps=type, dtype=np.dtype(float))  # NumPy reads its dtype, and calls reach type
    return patch("skl2onnx.operator_converters._gp_kernels.type", both, create=True)


def exact_scalers(parts: list[Any]) -> dict[type, Callable[..., None]]:
    """Converters that scale in float64 as scikit-learn does, so that trees break ties alike."""
    kinds = {type(part) for part in parts} & set(_SCALERS)
    clipping = {type(part) for part in parts if getattr(part, "clip", False)}
    return dict.fromkeys(kinds - clipping, _convert_scaler)


# Each as (centre, scale) of  (x - centre) / scale,  where None stands for no change.
_SCALERS: dict[type, Callable[[Any], tuple[Any, Any]]] = {
    preprocessing.StandardScaler: lambda s: (s.mean_ if s.with_mean else None, s.scale_),
    preprocessing.RobustScaler: lambda s: (s.center_, s.scale_),
    preprocessing.MaxAbsScaler: lambda s: (None, s.scale_),
    preprocessing.MinMaxScaler: lambda s: (-s.min_ / s.scale_, 1 / s.scale_),
}


def _convert_scaler(scope: Any, operator: Any, container: Any) -> None:
    scaler, inputs = operator.raw_operator, operator.inputs
    x = concatenate_variables(scope, inputs, container) if len(inputs) > 1 else inputs[0].full_name
    name = scope.get_unique_variable_name
    container.add_node("Cast", x, x := name("double"), to=TensorProto.DOUBLE, name=name("Cast"))
    for step, values in zip(("Sub", "Div"), _SCALERS[type(scaler)](scaler), strict=True):
        if values is not None:
            constant = name("constant")
            container.add_initializer(constant, TensorProto.DOUBLE, [len(values)], values.tolist())
            container.add_node(step, [x, constant], x := name("scaled"), name=name(step))
    double = isinstance(inputs[0].type, data_types.DoubleTensorType)
    kind = TensorProto.DOUBLE if double else TensorProto.FLOAT
    container.add_node("Cast", x, operator.outputs[0].full_name, to=kind, name=name("Cast"))
