"""Loaded estimators compute what scikit-learn, LightGBM and XGBoost predict."""

import pickle

import lightgbm
import numpy as np
import pytest
import xgboost
from skl2onnx import to_onnx
from sklearn import ensemble, linear_model, preprocessing, svm
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.impute import SimpleImputer
from sklearn.multioutput import MultiOutputClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from omlt_dca import load_onnx, load_sklearn
from tests.importers.graphs import session
from tests.support.tabular import samples, shop

pytestmark = pytest.mark.filterwarnings("ignore")
X, Y = samples()
FRESH = samples(200, seed=1)[0]
LIGHT = {"n_estimators": 4, "min_child_samples": 3, "verbose": -1, "n_jobs": 1}


def linear_after(*steps):
    return make_pipeline(*steps, linear_model.Ridge())


def process(kernel):
    return GaussianProcessRegressor(kernel, alpha=1e-2, optimizer=None, normalize_y=True)


REGRESSORS = {
    "polynomial": linear_after(preprocessing.PolynomialFeatures(3)),
    "Yeo-Johnson": linear_after(preprocessing.PowerTransformer()),
    "Box-Cox": linear_after(
        preprocessing.MinMaxScaler((1, 2)), preprocessing.PowerTransformer("box-cox")
    ),
    "Binarizer": linear_after(preprocessing.Binarizer(threshold=0.2)),
    **{n: linear_after(preprocessing.Normalizer(n)) for n in ("l1", "l2")},
    "max": linear_after(preprocessing.MinMaxScaler((1, 2)), preprocessing.Normalizer("max")),
    **{f"SVR {k}": svm.SVR(kernel=k) for k in ("linear", "poly", "rbf", "sigmoid")},
    "RBF process": process(2 * kernels.RBF([1, 2, 0.5])),
    "Matern process": process(kernels.Matern(nu=2.5)),
    "tree": DecisionTreeRegressor(random_state=0),
    "forest": ensemble.RandomForestRegressor(3, random_state=0),
    "bagging": ensemble.BaggingRegressor(n_estimators=2, random_state=0),
    "histograms": ensemble.HistGradientBoostingRegressor(max_iter=4),
    "scaled trees": make_pipeline(preprocessing.StandardScaler(), DecisionTreeRegressor()),
    "rotated trees": make_pipeline(PCA(), DecisionTreeRegressor(random_state=0)),
    "LightGBM": lightgbm.LGBMRegressor(**LIGHT),
    "XGBoost": xgboost.XGBRegressor(n_estimators=4, n_jobs=1),
}
CLASSIFIERS = {
    "logistic": linear_model.LogisticRegression(),
    "SGD": linear_model.SGDClassifier(loss="log_loss", alpha=0.1, random_state=0),
    "network": MLPClassifier(hidden_layer_sizes=4, max_iter=5, random_state=0),
    "tree": DecisionTreeClassifier(max_depth=4, random_state=0),
    "boosting": ensemble.GradientBoostingClassifier(n_estimators=3, random_state=0),
    "LightGBM": lightgbm.LGBMClassifier(**LIGHT),
    "XGBoost": xgboost.XGBClassifier(n_estimators=3, n_jobs=1),
}


def assert_gives(network, expected, points=FRESH):
    found = network.network.forward(points.T).T
    np.testing.assert_allclose(found, np.reshape(expected, found.shape), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", REGRESSORS)
def test_regressors(name):
    estimator = REGRESSORS[name].fit(X, Y)
    before = pickle.dumps(estimator)
    network = load_sklearn(estimator, lower=-1, upper=1)
    assert pickle.dumps(estimator) == before
    assert_gives(network, estimator.predict(FRESH))


@pytest.mark.parametrize("edges", [[0], [-0.5, 0.5]], ids=["two", "three"])
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_classifiers_give_their_probabilities(name, edges):
    estimator = CLASSIFIERS[name].fit(X, np.digitize(Y, edges))
    assert_gives(load_sklearn(estimator), estimator.predict_proba(FRESH))
    if name not in ("LightGBM", "XGBoost"):  # with its label and its ZipMap, in onnxruntime
        assert_gives(
            load_onnx(to_onnx(estimator, X[:1].astype("f"))), estimator.predict_proba(FRESH)
        )


@pytest.mark.parametrize("estimator", [svm.SVC(), svm.LinearSVC(), linear_model.RidgeClassifier()])
def test_classifiers_without_probabilities_give_their_decision_function(estimator):
    assert_gives(load_sklearn(estimator.fit(X, Y > 0)), estimator.decision_function(FRESH))


def test_several_classifiers_and_a_transformer():
    both = MultiOutputClassifier(linear_model.LogisticRegression()).fit(X, 1 * np.c_[Y > 0, Y > 1])
    assert_gives(load_sklearn(both), np.hstack(both.predict_proba(FRESH)))
    clusters = KMeans(3, random_state=0).fit(X)
    assert_gives(load_sklearn(clusters), clusters.transform(FRESH))


def test_a_process_takes_as_many_layers_for_any_number_of_samples():
    exported = to_onnx(process(kernels.RBF()).fit(X, Y), X[:1])
    assert len(load_onnx(exported).network.layers) == 3


@pytest.mark.parametrize("scaler", [preprocessing.StandardScaler(), preprocessing.MinMaxScaler()])
def test_ties_behind_a_scaler_fall_as_in_the_model(scaler):
    """Trained on even numbers, scikit-learn cuts at the odd ones, and XGBoost at the even ones."""
    even, every = np.arange(100.0, 300, 2)[:, None], np.arange(100.0, 299)[:, None]
    for trees in xgboost.XGBRegressor(n_estimators=9, n_jobs=1), DecisionTreeRegressor():
        pipeline = make_pipeline(scaler, trees).fit(even, np.sin(even[:, 0]))
        assert_gives(load_sklearn(pipeline), pipeline.predict(every), every)
    graph = to_onnx(pipeline, even[:1].astype("f"))
    assert_gives(load_onnx(graph), session(graph).run(None, {"X": every.astype("f")})[0], every)


def coded(network, table):
    columns = [
        table[n].map(network.categories[n]) if n in network.categories else table[n]
        for n in network.columns
    ]
    return np.array(columns, dtype=float).T


@pytest.mark.parametrize(
    "last",
    [linear_model.Ridge(), REGRESSORS["forest"], REGRESSORS["XGBoost"]],
    ids=["linear", "forest", "XGBoost"],
)
@pytest.mark.parametrize(
    "encoder",
    [
        preprocessing.OneHotEncoder(drop="first", sparse_output=False),
        make_pipeline(
            SimpleImputer(strategy="most_frequent"),
            preprocessing.OneHotEncoder(sparse_output=False),
        ),
        make_pipeline(preprocessing.OrdinalEncoder(), preprocessing.StandardScaler()),
        preprocessing.TargetEncoder(),
    ],
    ids=["one-hot", "imputed", "ordinal", "target"],
)
def test_a_table_with_categories(encoder, last):
    columns = make_column_transformer((encoder, ["city", "month"]), remainder="passthrough")
    pipeline, fresh = make_pipeline(columns, last).fit(*shop()), shop(seed=1)[0]
    network = load_sklearn(pipeline, lower={"unit price": 0, "open": 0}, upper={"open": 1})
    assert network.columns == {"unit price": 0, "month": 1, "city": 2, "open": 3}
    assert network.categories["city"] == {"Lima": 0, "Oslo": 1, "Pune": 2}
    assert list(network.scaled_input_bounds.values()) == [(0, np.inf), (1, 12), (0, 2), (0, 1)]
    assert_gives(network, pipeline.predict(fresh), coded(network, fresh))


def test_lightgbm_with_its_own_categories():
    (table, demand), fresh = shop(), shop(seed=1)[0]
    estimator = lightgbm.LGBMRegressor(**LIGHT, min_data_per_group=1)
    network = load_sklearn(estimator.fit(table.astype({"city": "category"}), demand))
    assert network.categories == {"city": {"Lima": 0, "Oslo": 1, "Pune": 2}}
    expected = estimator.predict(fresh.astype({"city": "category"}))
    assert_gives(
        network, expected, coded(network, fresh.rename(columns={"unit price": "unit_price"}))
    )


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (svm.SVC(), "two classes"),
        (make_pipeline(preprocessing.SplineTransformer(), svm.SVR()), "skl2onnx cannot export"),
        (ensemble.HistGradientBoostingRegressor(max_iter=1, categorical_features=[0]), "OneHot"),
    ],
)
def test_refusals(estimator, message):
    with pytest.raises(ValueError, match="not fitted"):
        load_sklearn(estimator)
    estimator.fit(np.rint(X) + 1, np.digitize(Y, [-0.5, 0.5]))
    with pytest.raises(ValueError, match=message):
        load_sklearn(estimator)


def test_wrong_arguments():
    with pytest.raises(TypeError, match="load_onnx"):
        load_sklearn("model.onnx")
    with pytest.raises(ValueError, match=r"lower names 'cost', and the inputs are 'x0', 'x1'"):
        load_sklearn(linear_model.Ridge().fit(X, Y), lower={"cost": 0})
