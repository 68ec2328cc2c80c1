"""The rules for K."""

import numpy as np
import pytest
import torch
from samples import arrays, booklets, timss

import torchgom
from torchgom import GoM, GoMWarning, InputError, simulate
from torchgom.selection import bicross, n_profiles
from torchgom.selection.bicross import ErrorAtK
from torchgom.selection.correlations import Standardised

RULES = ["auto", "screenot", "cv"]


def standardised(responses, **options):
    model = GoM(2).fit(responses, **options)
    return Standardised(model.scorer.observations(responses, None, options.get("sample_weight"), False), 0)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("k", [2, 3, 5, 8])
def test_each_rule_finds_k(rule, k):
    data = simulate(1000, 100, 50, k, seed=k)
    model = GoM(rule, 1).fit(data.responses, data.covariates)
    table = model.diagnostics()["error_by_k"]
    assert model.n_profiles_ == k == model.memberships_.shape[1]
    assert {k, k + 1} <= {row["n_profiles"] for row in table}
    assert all(0 <= row["se"] < row["brier"] < row["mae"] < 0.5 for row in table)


@pytest.mark.parametrize("rule", RULES)
def test_no_rule_is_misled_by_indicators_booklets_or_the_covariates_own_structure(rule):
    assert GoM(rule).fit(arrays(1500, 40, 0, 3, n_levels=4, missing=0.1)[0]).n_profiles_ == 3
    assert GoM(rule).fit(booklets(4000)[0]).n_profiles_ == 3
    assert GoM(rule, 0).fit(arrays(800, 80, 0, 3)[0], arrays(800, 5, 30, 7, seed=1)[1]).n_profiles_ == 3


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_says_when_there_is_no_structure(rule):
    with pytest.warns(GoMWarning, match="no structure"):
        assert GoM(rule).fit(np.random.default_rng(0).integers(4, size=(500, 20))).n_profiles_ == 2


def test_timss_has_three_profiles(real_data):
    responses = timss(real_data)[0]
    assert [GoM("auto", seed=seed).fit(responses).n_profiles_ for seed in range(3)] == [3, 3, 3]
    assert GoM("cv").fit(responses).n_profiles_ == 3


@pytest.mark.parametrize(("rows", "columns", "most"), [(300, 40, 8), (60, 60, 5), (30, 200, 10), (50, 20, 0)])
def test_the_screenot_threshold_is_that_of_the_authors_package(rows, columns, most):
    package = pytest.importorskip("screenot")
    rng = np.random.default_rng(rows)
    noise = rng.normal(size=(rows, columns)) * rng.uniform(0.5, 2, columns)
    matrix = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns)) + noise
    values, shape = torch.linalg.svdvals(torch.from_numpy(matrix)), min(rows, columns) / max(rows, columns)
    expected = package.adaptiveHardThresholding(matrix, most)[1]
    assert n_profiles.screenot_threshold(values, most, shape) == pytest.approx(expected, abs=2e-5)


def test_the_correlations_are_numpys_and_weights_count_as_rows():
    responses, repeats = arrays(300, 12, 0, 3)[0], np.arange(300) % 3 + 1
    found = standardised(responses, sample_weight=repeats).correlations(range(12)).matrix
    np.testing.assert_allclose(found, np.corrcoef(responses.repeat(repeats, 0).T) * 599 / 600, atol=1e-12)


def test_the_chance_threshold_is_that_of_shuffled_columns():
    responses, rng = arrays(400, 30, 0, 3)[0], np.random.default_rng(0)
    largest = [np.linalg.eigvalsh(np.corrcoef(rng.permuted(responses, axis=0).T))[-1] for _ in range(200)]
    found = standardised(responses).components(range(30), common=False)
    assert found.threshold == pytest.approx(np.quantile(largest, 0.95), abs=0.04)


def test_one_profile_scores_as_item_means():
    responses = arrays(400, 30, 0, 3, missing=0.1)[0]
    first = bicross.error_by_k(standardised(responses))[0]
    misfit = responses - np.nanmean(responses, 0)
    assert (first.mae, first.brier) == pytest.approx((np.nanmean(abs(misfit)), np.nanmean(misfit**2)))


@pytest.mark.parametrize(
    ("scores", "se", "k"),
    [([30, 20, 15, 14.9, 14.8], 0.01, 3), ([30, 20, 15, 14, 14.1], 0.01, 4), ([30, 20, 15, 14, 14.1], 2, 3)],
)
def test_cv_takes_the_smallest_k_that_is_about_as_good_as_the_best(scores, se, k):
    errors = [ErrorAtK(place + 1, 0, score, se) for place, score in enumerate(scores)]
    assert bicross.smallest_that_gains(errors) == k


def test_the_choice_is_saved_and_an_unknown_rule_is_refused(tmp_path):
    model = GoM("screenot").fit(arrays(300, 60, 0, 2)[0])
    model.save(tmp_path / "model")
    found = torchgom.load(tmp_path / "model").diagnostics()
    assert found == model.diagnostics()
    assert (
        found["screenot"]["eigenvalues"][0] > found["screenot"]["thresholds"][0] > found["screenot"]["eigenvalues"][1]
    )
    with pytest.raises(InputError, match="'auto', 'screenot', 'cv'"):
        GoM("elbow")
