import numpy as np
import pandas as pd
import pytest
import torch
from reference import assert_same_fit
from samples import arrays

from torchgom import GoM, InputError
from torchgom.estimators.memory import Shape, needed_bytes
from torchgom.estimators.settings import Settings

R, X = arrays(60, 12, 4, 3)


def changed(array, value):
    array = array.copy()
    array[3, 1] = value
    return array


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_profiles": 1}, "n_profiles must be a whole number from 2"),
        ({"n_profiles": 2.5}, "n_profiles.*2.5"),
        ({"n_profiles": "best"}, "or one of 'auto', 'screenot', 'cv'"),
        ({"alpha": -1}, "alpha.*not negative"),
        ({"alpha": [1, -1]}, "alpha.*not negative"),
        ({"alpha": float("nan")}, "alpha must be a finite"),
        ({"alpha": []}, "alpha"),
        ({"method": "em"}, "'spectral', 'bayes', 'jml'"),
        ({"subspace": "pca"}, "'heteropca', 'svd'"),
        ({"n_folds": 1}, "n_folds"),
        ({"eps": 0.7}, "eps"),
        ({"device": "gpu"}, "device must be"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        GoM(**{"n_profiles": 3} | options)


@pytest.mark.parametrize(
    ("responses", "covariates", "options", "message"),
    [
        (R, X[:50], {}, "60 rows but covariates has 50"),
        (R, X.T, {}, "covariates is transposed"),
        (R.T, X, {}, "responses is transposed"),
        (R[0], None, {}, "row per subject"),
        (R[:0], None, {}, "empty"),
        (changed(R, np.inf), X, {}, "infinite.*item_2"),
        (R, changed(X, -np.inf), {}, "infinite.*covariate_2"),
        (changed(R, 2.5), X, {}, "'item_2'.*covariate"),
        (R.astype(complex), X, {}, "real numbers"),
        ("answers.csv", None, {}, "read_table"),
        ([[0, 1], [1]], None, {}, "differ in length"),
        (R[:2], X[:2], {}, "n_profiles=3 is impossible"),
        (R[:, :2], None, {}, "n_profiles=3 is impossible"),
        (R * np.nan, X, {}, "Every item is empty"),
        (np.column_stack([R, np.arange(60)]), X, {}, "'item_13' looks like an id"),
        (pd.DataFrame(R, columns=list("aabcdefghijk")), X, {}, "repeats the column names 'a'"),
        (pd.DataFrame(R), pd.DataFrame(X).iloc[::-1], {}, "different indexes"),
        (R, X, {"sample_weight": np.ones(5)}, "each of the 60 subjects"),
        (R, X, {"sample_weight": -np.ones(60)}, "not negative"),
        (R, X, {"sample_weight": np.full(60, np.nan)}, "missing"),
        (R, X, {"sample_weight": np.zeros(60)}, "zero for every"),
        (R, pd.DataFrame(X, columns=["age", "b", "c", "d"]), {"nominal": ["aeg"]}, "'aeg'.*nearest.*'age'"),
        (R, X, {"missing_values": {"itme_1": 9}}, "nearest.*'item_1'"),
        (R, X, {"sharded": True}, "init_process_group"),
    ],
)
@pytest.mark.filterwarnings("ignore:These")
def test_bad_data_are_refused_with_the_cause(responses, covariates, options, message):
    with pytest.raises(InputError, match=message):
        GoM(3, 1).fit(responses, covariates, **options)


def test_too_many_levels_are_refused():
    with pytest.raises(InputError, match="up to 500 levels"):
        GoM(2).fit(np.arange(12_000).reshape(-1, 3) % 700)


@pytest.mark.parametrize(
    ("responses", "covariates", "message"),
    [(R[:, :5], X, "12 columns"), (R, None, "needs them"), (R, X[:3], "rows"), (R, changed(X, np.inf), "infinite")],
)
def test_bad_new_data_are_refused(responses, covariates, message):
    model = GoM(3, 1).fit(R, X)
    with pytest.raises(InputError, match=message):
        model.transform(responses, covariates)
    with pytest.raises(InputError, match=message):
        model(torch.tensor(responses), None if covariates is None else torch.tensor(covariates))


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model(torch.ones(2, 3)),
        lambda model: model.transform(R),
        lambda model: model.predict_proba(R),
        lambda model: model.memberships_,
        lambda model: model.alpha_,
        lambda model: model.to_frames(),
        lambda model: model.diagnostics(),
        lambda model: model.membership_intervals(),
        lambda model: model.bootstrap(R),
        lambda model: model.save("never.safetensors"),
    ],
)
def test_use_before_fit_says_so(use):
    with pytest.raises(InputError, match="not fitted yet"):
        use(GoM(3))


def test_a_failed_fit_leaves_the_last_one_and_a_new_fit_replaces_it():
    model = GoM(3, [0, 1]).fit(R, X)
    with pytest.raises(InputError):
        model.fit(changed(R, np.inf), X)
    assert_same_fit(model, GoM(3, [0, 1]).fit(R, X), 0)
    assert model.fit(R[:40]).state_dict().keys() == GoM(3).fit(R[:40]).state_dict().keys()


def test_the_memory_estimate_counts_the_blocks_of_a_gpu():
    settings = Settings.of(GoM(3, 1.0))
    on_cpu, on_gpu = (
        needed_bytes(Shape(300_000, 100, 20, 4, False), 3, settings, torch.device(name)) for name in ("cpu", "cuda")
    )
    assert on_cpu < 1e8 < 8e8 < on_gpu
