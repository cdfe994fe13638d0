"""Estimators that are made of others: pipelines, unions, searches, stacks and wrappers."""

import operator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from omlt_dca.importers.sklearn.rules import (
    Prediction,
    from_chances,
    from_logits,
    from_scores,
    inverses,
    kinds_of,
    predicted,
    predicts,
    result_of,
    shares,
    transforms,
    unsupported,
)
from omlt_dca.importers.sklearn.splines import isotonic
from omlt_dca.importers.sklearn.table import Table

# Wrappers that only pass their data on, each with the attribute that holds the fitted estimator.
WRAPPERS = {
    "BaseSearchCV": "best_estimator_",
    "FrozenEstimator": "estimator",
    "RANSACRegressor": "estimator_",
    "SelfTrainingClassifier": "estimator_",
}


def steps_of(estimator: Any) -> list[Any]:
    """What the data pass through, in order, with pipelines and wrappers taken apart."""
    kinds = kinds_of(estimator)
    if "Pipeline" in kinds:
        return [step for _, part in estimator.steps for step in steps_of(part)]
    for kind in set(kinds) & set(WRAPPERS):
        if not hasattr(estimator, WRAPPERS[kind]):
            raise ValueError(f"{kinds[0]} holds no fitted estimator. Fit it, with refit=True")
        return steps_of(getattr(estimator, WRAPPERS[kind]))
    idle = estimator is None or isinstance(estimator, str) or hasattr(estimator, "fit_resample")
    return [] if idle else [estimator]  # a sampler acts only in training


def through(steps: list[Any], x: Table) -> Table:
    for step in steps:
        x = transforms.apply(step, x)
    return x


@transforms("Pipeline", *WRAPPERS)
def transform_in_turn(estimator: Any, x: Table) -> Table:
    return through(steps_of(estimator), x)


@predicts("Pipeline", *WRAPPERS)
def predict_after_the_rest(estimator: Any, x: Table) -> Prediction:
    *first, last = steps_of(estimator)
    return predicts.apply(last, through(first, x))


@transforms("ColumnTransformer")
def by_columns(estimator: Any, x: Table) -> Table:
    places = estimator._transformer_to_input_indices
    listed = [(name, step, x.take(places[name])) for name, step, _ in estimator.transformers_]
    return replace(_side_by_side(estimator, x, listed), sparse=estimator.sparse_output_)


@transforms("FeatureUnion")
def union(estimator: Any, x: Table) -> Table:
    return _side_by_side(estimator, x, [(*each, x) for each in estimator.transformer_list])


def _side_by_side(estimator: Any, x: Table, listed: list[Any]) -> Table:
    parts = []
    for name, step, given in listed:
        if given.size and step != "drop":
            part, weight = through(steps_of(step), given), (estimator.transformer_weights or {})
            if name in weight:
                part = part.computed(part.values * weight[name], part.sparse)
            parts.append(part)
    return x.joined(parts)


@predicts("RFE")
def after_selection(estimator: Any, x: Table) -> Prediction:
    return predicts.apply(estimator.estimator_, transforms.apply(estimator, x))


@predicts("TransformedTargetRegressor")
def transformed_target(estimator: Any, x: Table) -> Prediction:
    y = x.computed(predicted(estimator.regressor_, x))
    for step in reversed(steps_of(estimator.transformer_)):
        y = inverses.apply(step, y)
    return {"predict": y.values}


@transforms("_BaseStacking")
def stacked(estimator: Any, x: Table) -> Table:
    methods, parts = [method for method in estimator.stack_method_ if method != "drop"], []
    for member, method in zip(estimator.estimators_, methods, strict=True):
        part = x.computed(predicted(member, x, method))
        parts.append(part.take([1]) if (method, part.size) == ("predict_proba", 2) else part)
    return x.joined(parts + [x] * estimator.passthrough)


@predicts("_BaseStacking")
def stacking(estimator: Any, x: Table) -> Prediction:
    return predicts.apply(estimator.final_estimator_, stacked(estimator, x))


@predicts("_MultiOutputEstimator")
def several_targets(estimator: Any, x: Table) -> Prediction:
    method = "predict_proba" if hasattr(estimator, "classes_") else "predict"
    each = [predicted(member, x, method) for member in estimator.estimators_]
    return {method: x.values.builder.join(each)}


@predicts("RegressorChain")
def chain(estimator: Any, x: Table) -> Prediction:
    count = x.size
    for member in estimator.estimators_:
        x = x.joined([x, x.computed(predicted(member, x))])
    return {"predict": x.take(count + np.argsort(estimator.order_)).values}


@predicts("OneVsRestClassifier")
def one_against_the_rest(estimator: Any, x: Table) -> Prediction:
    each, found = [predicts.apply(member, x) for member in estimator.estimators_], {}
    if hasattr(estimator, "predict_proba") and all("predict_proba" in own for own in each):
        chances = x.values.builder.join([own["predict_proba"][1] for own in each])
        found = from_chances(chances if estimator.multilabel_ else shares(chances))
    if hasattr(estimator, "decision_function") and all("decision_function" in own for own in each):
        found |= from_scores(x.values.builder.join([own["decision_function"] for own in each]))
    return found | {"classes": []} if estimator.multilabel_ else found


@predicts("BaseThresholdClassifier")
def with_threshold(estimator: Any, x: Table) -> Prediction:
    """It changes only which class is predicted."""
    inner = getattr(estimator, "estimator_", estimator.estimator)
    found, method = predicts.apply(inner, x), estimator.response_method
    if method == "auto":
        method = "predict_proba" if hasattr(inner, "predict_proba") else "decision_function"
    level = estimator.best_threshold_ if hasattr(estimator, "scoring") else estimator.threshold
    scores, chances = result_of(inner, found, method), method == "predict_proba"
    level = 0.5 * chances if isinstance(level, str) else level
    positive = getattr(estimator, "pos_label", None)
    if hasattr(estimator, "scoring"):
        positive = estimator._curve_scorer._get_pos_label()
    if positive is not None and positive == inner.classes_[0]:
        level = chances - level
    return found | {"ranks": from_scores(scores[-1:] - level)["ranks"]}


@predicts("CalibratedClassifierCV")
def calibrated(estimator: Any, x: Table) -> Prediction:
    folds = []
    for fold in estimator.calibrated_classifiers_:
        method = "decision_function"
        method = method if hasattr(fold.estimator, method) else "predict_proba"
        scores = x.computed(predicted(fold.estimator, x, method))
        if fold.method == "temperature" and method == "decision_function":
            logits = scores.values * (fold.calibrators[0].beta_ * (2 if scores.size == 1 else 1))
            folds.append(from_logits(logits)["predict_proba"])
            continue
        scores = scores.take([1]) if scores.size == 2 else scores
        if fold.method == "sigmoid":
            slopes, offsets = np.array([(each.a_, each.b_) for each in fold.calibrators]).T
            folds.append(shares((scores.values * -slopes - offsets).activate("sigmoid")))
        elif fold.method == "isotonic":
            folds.append(shares(isotonic(fold.calibrators, scores)))
        else:
            raise unsupported(estimator, f"with the method {fold.method} on probabilities")
    return from_chances(reduce(operator.add, folds) / len(folds))
