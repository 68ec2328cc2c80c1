"""The scikit-learn transformer."""

import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks as checks

import torchgom
from torchgom import GoM, InputError
from torchgom.sklearn import GoMTransformer

DATA = torchgom.simulate(240, 30, 3, missing=0.05, concentration=0.3)
R, X, Y = DATA.responses.numpy(), DATA.covariates.numpy(), DATA.memberships.argmax(1).numpy()
NAMES = ["age", "books", "income"]
TABLE = np.hstack([R[:, :2], X, R[:, 2:]])
FRAME = pd.DataFrame(TABLE, index=np.arange(240) + 1000, columns=["a", "b", *NAMES, *(f"q{n}" for n in range(28))])


@pytest.mark.parametrize(
    ("table", "covariates"),
    [
        (FRAME, NAMES),
        (FRAME, FRAME.columns[2:5]),
        (FRAME, slice("age", "income")),
        (FRAME, FRAME.columns.isin(NAMES)),
        (TABLE, [2, 3, -29]),
        (TABLE.tolist(), slice(2, 5)),
        (sparse.coo_array(TABLE), range(2, 5)),
    ],
)
def test_it_gives_goms_answer(table, covariates):
    found = GoMTransformer(3, 0.5, covariates=covariates).fit_transform(table)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, GoM(3, 0.5).fit(R, X).transform(R, X), atol=1e-4)


def test_it_has_every_argument_of_gom_with_the_same_default():
    defaults, ours = vars(GoM("auto")), GoMTransformer().get_params()
    shared = {name: value for name, value in defaults.items() if not name.startswith("_") and name != "training"}
    assert ours == shared | dict.fromkeys(
        ["covariates", "missing_values", "nominal", "profiles", "labels", "init", "batch"]
    )


def test_grid_search_over_a_pipeline_finds_the_number_of_profiles():
    pipeline = make_pipeline(GoMTransformer(alpha=0.5, covariates=NAMES), LogisticRegression())
    search = GridSearchCV(pipeline, {"gomtransformer__n_profiles": [2, 3]}, cv=2, error_score="raise").fit(FRAME, Y)
    assert search.best_params_ == {"gomtransformer__n_profiles": 3}
    assert search.best_score_ > 0.65


def test_pandas_output_survives_cloning_and_pickling():
    original = GoMTransformer(3, [0, 1], covariates="age", n_folds=2).set_output(transform="pandas")
    table = FRAME.drop(columns=NAMES[1:])
    found = original.fit_transform(table)
    assert list(found.columns) == list(original.get_feature_names_out()) == ["profile_1", "profile_2", "profile_3"]
    assert found.index.equals(FRAME.index)
    assert list(original.feature_names_in_) == list(table.columns)
    assert not hasattr(clone(original), "model_")
    pd.testing.assert_frame_equal(clone(original).fit_transform(table), found)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(original)).transform(table), found)


def test_labels_missing_codes_and_nominal_covariates():
    table = FRAME.assign(a=FRAME.a.map({0: "no", 1: "yes"}), b=FRAME.b.fillna(9), books=Y)
    options = {"covariates": NAMES, "missing_values": {"b": [9]}, "nominal": ["books"]}
    frames = GoMTransformer(3, 0.5, **options).fit(table).model_.to_frames()
    assert len(frames["item_probs"]) == 30
    assert frames["item_probs"].index[0] == "a=yes"
    assert list(frames["covariate_means"].index) == ["age", "books=0", "books=1", "books=2", "income"]


def test_sample_weight_is_routed_through_a_pipeline():
    weights = 1.0 + Y
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(GoMTransformer(3).set_fit_request(sample_weight=True))
        found = pipeline.fit_transform(R, sample_weight=weights)
    np.testing.assert_array_equal(found, GoM(3).fit(R, sample_weight=weights).transform(R))
    assert not np.allclose(found, GoM(3).fit(R).transform(R), atol=0.01)


@pytest.mark.parametrize(
    ("table", "covariates", "message"),
    [
        (FRAME, ["incom"], "nearest names are 'income'"),
        (TABLE, ["age"], "no column names"),
        (TABLE, [33], "positions below 33"),
        (TABLE, [True, False], "mask of 2 columns"),
        (TABLE, slice(None), "leaves no responses"),
        (TABLE, {"a": [2, 3], "b": [3]}, "two views"),
        (TABLE[0], None, "must be a matrix"),
    ],
)
def test_mistakes_are_named(table, covariates, message):
    with pytest.raises(InputError, match=message):
        GoMTransformer(3, covariates=covariates).fit(table)


def test_transform_needs_a_fit_and_the_same_columns():
    transformer = GoMTransformer(3, 0.5, covariates=NAMES)
    with pytest.raises(NotFittedError):
        transformer.transform(FRAME)
    with pytest.raises(ValueError, match="same order"):
        transformer.fit(FRAME).transform(FRAME.iloc[:, ::-1])


def test_a_missing_scikit_learn_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "torchgom.sklearn")
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match=r"pip install 'torchgom\[sklearn\]'"):
        importlib.import_module("torchgom.sklearn")


def test_views_are_selections_by_name():
    found = GoMTransformer(3, 0.5, covariates={"own": "age", "home": slice("books", "income")}).fit(FRAME)
    views = {"own": X[:, :1], "home": X[:, 1:]}
    assert list(found.model_.view_weights_) == ["own", "home"]
    np.testing.assert_allclose(found.transform(FRAME), GoM(3, 0.5).fit(R, views).transform(R, views), atol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_it_passes_scikit_learns_checks():
    results = checks.check_estimator(GoMTransformer(2), on_fail=None)
    assert {x["check_name"]: x["exception"] for x in results if x["status"] == "failed"} == {}
    assert sum(x["status"] == "passed" for x in results) > 40
    checks.check_transformer_get_feature_names_out("GoMTransformer", GoMTransformer(2))
    checks.check_transformer_get_feature_names_out_pandas("GoMTransformer", GoMTransformer(2))


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
@pytest.mark.parametrize(("method", "grid"), [("spectral", [2, 3, 6]), ("bayes", [2, 3])])
def test_a_grid_search_with_no_labels_finds_the_number_of_profiles(method, grid):
    data = torchgom.simulate(600, 40, 3, 3, concentration=0.3)
    transformer = GoMTransformer(alpha=0.5, covariates=slice(40, None), method=method)
    search = GridSearchCV(transformer, {"n_profiles": grid}, cv=2).fit(np.hstack([data.responses, data.covariates]))
    assert search.best_params_ == {"n_profiles": 3}
