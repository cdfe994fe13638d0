"""Models of each class's density: naive Bayes, quadratic discriminants, mixtures and k-means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from omlt_dca.importers.sklearn.rules import Prediction, from_logits, predicts, transforms
from omlt_dca.importers.sklearn.table import Table
from omlt_dca.importers.sklearn.transformers import probed
from omlt_dca.importers.sklearn.trees import above
from omlt_dca.importers.tracing import linear, smooth
from omlt_dca.importers.tracing.tensor import Tensor
from omlt_dca.network.graph import Array


def _gaussians(x: Table, means: Array, whiteners: Sequence[Array]) -> Tensor:
    """For each mean and matrix W, ``-|(x - mean) @ W|^2 / 2``."""
    offsets = np.concatenate([mean @ w for mean, w in zip(means, whiteners, strict=True)])
    white = x.affine(np.hstack(whiteners).T, -offsets)
    owners = np.eye(len(means)).repeat([w.shape[1] for w in whiteners], axis=1)
    return (white * white).mapped(owners / -2)


@predicts("GaussianNB")
def gaussian_bayes(estimator: Any, x: Table) -> Prediction:
    logits = _gaussians(x, estimator.theta_, [np.diag(v**-0.5) for v in estimator.var_])
    return from_logits(logits + np.log(estimator.class_prior_) - np.log(estimator.var_).sum(1) / 2)


@predicts("MultinomialNB", "ComplementNB")
def counting_bayes(estimator: Any, x: Table) -> Prediction:
    return from_logits(probed(estimator.predict_joint_log_proba, x))


@predicts("BernoulliNB")
def bernoulli_bayes(estimator: Any, x: Table) -> Prediction:
    if estimator.binarize is not None:
        x = x.computed(above(x, range(x.size), [estimator.binarize] * x.size))
    present = estimator.feature_log_prob_
    absent = np.log1p(-np.exp(present))
    return from_logits(x.affine(present - absent, estimator.class_log_prior_ + absent.sum(axis=1)))


@predicts("QuadraticDiscriminantAnalysis")
def quadratic_discriminant(estimator: Any, x: Table) -> Prediction:
    pairs = list(zip(estimator.rotations_, estimator.scalings_, strict=True))
    logits = _gaussians(x, estimator.means_, [rotation * scale**-0.5 for rotation, scale in pairs])
    return from_logits(logits + np.log(estimator.priors_) - [np.log(s).sum() / 2 for _, s in pairs])


@predicts("BaseMixture")
def mixture(estimator: Any, x: Table) -> Prediction:
    means = estimator.means_
    factors = estimator.precisions_cholesky_
    kind = estimator.covariance_type
    whiteners = [factors] * len(means) if kind == "tied" else list(factors)
    if kind in ("diag", "spherical"):
        whiteners = [np.eye(x.size) * factor for factor in factors]
    peaks = np.diag(estimator._estimate_weighted_log_prob(means))
    logs = _gaussians(x, means, whiteners) + peaks
    chances = from_logits(logs) if logs.size > 1 else {"predict_proba": logs * 0 + 1}
    return chances | {"score_samples": smooth.log_sum_exp(logs, [0])}


@transforms("_BaseKMeans")
def cluster_distances(estimator: Any, x: Table) -> Table:
    squares = linear.squared_distances(x.values.reshape((1, -1)), estimator.cluster_centers_)
    return x.computed(squares.activate("sqrt"))


@predicts("KMeans", "MiniBatchKMeans")
def nearest_cluster(estimator: Any, x: Table) -> Prediction:
    centres = estimator.cluster_centers_.astype(float)
    ranks = x.affine(2 * centres, -np.square(centres).sum(axis=1))
    return {"transform": cluster_distances(estimator, x).values, "ranks": ranks}
