"""XGBoost's estimators and Boosters, from their JSON. It tests ``float32(x) < threshold``."""

import json
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import logit

from omlt_dca.importers.agreement import ROUNDOFF
from omlt_dca.importers.sklearn.rules import Prediction, from_logits, from_scores, predicts, shares
from omlt_dca.importers.sklearn.table import Table
from omlt_dca.importers.sklearn.trees import Tree, above, tree_sums
from omlt_dca.importers.tracing.tensor import Tensor
from omlt_dca.network.trees import LEAF

_LOGISTIC = "binary:logistic", "reg:logistic"
_LOGARITHMIC = "count:poisson", "reg:gamma", "reg:tweedie", "survival:cox", "survival:aft"


@predicts("XGBModel")
def estimator_rule(estimator: Any, x: Table) -> Prediction:
    booster, best = estimator.get_booster(), getattr(estimator, "best_iteration", None)
    if best is not None and estimator.booster != "gblinear":
        booster = booster[: best + 1]
    missing = np.nan if estimator.missing is None else estimator.missing
    if x.sparse and missing != 0 and not np.isnan(missing):
        raise ValueError("XGBoost has both sparse data and a number as missing. Leave one out")
    objective, margins = _margins(booster, x, 0.0 if x.sparse else missing)
    found = _linked(objective, margins)
    if not hasattr(estimator, "classes_"):
        return found
    if margins.size > 1 and objective.startswith("binary"):  # several labels at once
        return {"predict_proba": found["predict"]}
    if objective not in _LOGISTIC and margins.size == 1:  # it takes any output for a probability
        found = from_scores(found["predict"] - 0.5) | found
    return found | {"predict_proba": shares(found["predict"])} if margins.size == 1 else found


@predicts("xgboost.Booster")
def booster_rule(booster: Any, x: Table) -> Prediction:
    return _linked(*_margins(booster, x, np.nan))


def _linked(objective: str, margins: Tensor) -> Prediction:
    """What the Booster predicts, but with probabilities in place of a class."""
    if objective.startswith("multi"):
        found = from_logits(margins)
        return found | {"predict": found["predict_proba"]}
    if objective in _LOGISTIC:
        ranked = from_scores(margins) if margins.size == 1 and "binary" in objective else {}
        return ranked | {"predict": margins.activate("sigmoid")}
    return {"predict": margins.activate("exp") if objective in _LOGARITHMIC else margins}


def _margins(booster: Any, x: Table, missing: float) -> tuple[str, Tensor]:
    x.columns.roundoff = ROUNDOFF["float32"]
    learner = json.loads(booster.save_raw("json"))["learner"]
    settings, objective = learner["learner_model_param"], learner["objective"]["name"]
    count = max(int(settings["num_class"]), int(settings.get("num_target", 1)))
    base = np.array(settings["base_score"].strip("[]").split(","), np.float32).astype(float)
    base = logit(base) if objective in _LOGISTIC else base
    base = np.log(base) if objective in _LOGARITHMIC else base
    outer = learner["gradient_booster"]
    model = outer.get("gbtree", outer)["model"]
    if "trees" in model:
        weights = outer.get("weight_drop") or model.get("weight_drop") or [1] * len(model["trees"])
        listed = zip(model["trees"], model["tree_info"], weights, strict=True)
        trees = [_tree(*each, missing, x.sparse) for each in listed]
        x = x.pandas_coded(_pandas_categories(learner.get("feature_types", []), model, x))
        sums = tree_sums(x, trees, count, single=True, strict=True) + base
    else:
        table = np.reshape(model["weights"], (-1, count))
        sums = x.affine(table[:-1].T, table[-1]) + base[0]  # a linear booster's, for all targets
    if objective == "binary:hinge":
        return objective, above(x.computed(sums), range(count), [0.0] * count)
    return objective, sums


def _tree(given: dict[str, Any], output: int, weight: float, missing: float, sparse: bool) -> Tree:
    children = np.array([given["left_children"], given["right_children"]]).T
    leaf, threshold = children[:, 0] < 0, np.array(given["split_conditions"], np.float32)
    values, width = threshold[:, None], int(given["tree_param"]["size_leaf_vector"])
    if "leaf_weights" in given and width > 1:
        values = np.reshape(given["leaf_weights"], (-1, width))[children[:, 1] * leaf]
    elif width > 1:  # before version 3.2
        values = np.reshape(given["base_weights"], (-1, width))
    spans = (given[f"categories_{name}"] for name in ("nodes", "segments", "sizes"))
    members = {
        node: np.array(given["categories"][start : start + size], float)
        for node, start, size in zip(*spans, strict=True)
    }
    children[list(members)] = children[list(members), ::-1]  # its sets go right
    feature = np.where(leaf, LEAF, given["split_indices"])
    tree = Tree(feature, threshold, children, values.astype(float) * weight, output, members)
    if np.isnan(missing):
        return tree
    low, default = np.float32(missing), 1 - np.array(given["default_left"], int)
    usual = (low >= threshold).astype(int)
    for node, known in members.items():
        usual[node], default[node] = low not in known, 1 - default[node]
    nodes = np.flatnonzero(~leaf & (default != usual))
    if sparse:  # the matrix leaves out exact zeros, and holds whatever only rounds to zero
        tree = tree.with_missing(nodes, default[nodes], 0.0, np.nextafter(0.0, 1))
        return tree._replace(unrounded=range(len(feature), len(tree.feature)))  # the new nodes
    return tree.with_missing(nodes, default[nodes], low, np.nextafter(low, np.float32(np.inf)))


def _pandas_categories(types: list[str], model: dict[str, Any], x: Table) -> dict[int, list[Any]]:
    """The labels that the codes count. XGBoost stores them from version 3.1, if they are ASCII."""
    stored, found = dict(enumerate(model.get("cats", {}).get("enc", []))), {}
    for j in (j for j, kind in enumerate(types) if kind == "c"):
        values, offsets = stored.get(j, {}).get("values", []), stored.get(j, {}).get("offsets")
        if values and not offsets:
            found[j] = values
        elif values and all(0 <= byte < 128 for byte in values):
            found[j] = [bytes(values[start:end]).decode() for start, end in pairwise(offsets)]
        elif values or x.input_of(j) in x.columns.given:
            found[j] = x.given_labels(j, "XGBoost cuts short labels that are not ASCII")
    return found
