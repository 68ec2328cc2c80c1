import numpy as np
import pandas as pd
import pytest
import torch
from reference import assert_same_fit
from samples import arrays, booklets, survey

from torchgom import GoM, GoMWarning, metrics, simulate
from torchgom import _tuning as tuning
from torchgom.linalg.ppca import FactorModel


def test_a_booklet_design_is_nearly_as_good_as_its_floor():
    responses, data = booklets()
    model = GoM(3).fit(responses, data.covariates)
    assert metrics.mae(model.memberships_, data.memberships) < 0.125
    assert (model.transform(responses, data.covariates) - model.memberships_).abs().mean() < 0.005


def test_gaps_get_the_gaussian_conditional_mean():
    rng = np.random.default_rng(0)
    mean, loadings, noise, row = rng.random(7), rng.normal(size=(7, 2)), rng.random(7) + 0.1, rng.random(7)
    seen = np.array([1, 0, 1, 1, 0, 1, 0], bool)
    covariance = loadings @ loadings.T + np.diag(noise)
    wanted = mean[~seen] + covariance[~seen][:, seen] @ np.linalg.solve(covariance[seen][:, seen], (row - mean)[seen])
    model = FactorModel(*map(torch.tensor, (mean, loadings, 1 / noise)))
    filled = model.fill(torch.tensor(np.where(seen, row, np.nan))[None])[0].numpy()
    np.testing.assert_allclose(filled[~seen], wanted)
    np.testing.assert_array_equal(filled[seen], row[seen])


def test_one_gap_barely_moves_the_fit():
    responses, covariates = arrays()
    whole = GoM(3, [0, 1]).fit(responses, covariates)
    responses[40, 3] = np.nan
    model = GoM(3, [0, 1]).fit(responses, covariates)
    assert (model.memberships_ - whole.memberships_).abs().mean() < 1e-3
    np.testing.assert_allclose(model.cv_.mae, whole.cv_.mae, atol=1e-3)


def test_at_alpha_zero_covariates_fill_no_gap():
    responses, covariates = arrays(300, 30, 8, 3, missing=0.2)
    torch.testing.assert_close(GoM(3, 0).fit(responses, covariates).memberships_, GoM(3).fit(responses).memberships_)


@pytest.mark.parametrize("options", [{"alpha": 1}, {"alpha": 0}, {"method": "bayes", "alpha": 1}, {"method": "jml"}])
@pytest.mark.parametrize("in_the_fit", [True, False])
def test_covariates_alone_are_scored_and_nothing_at_all_is_nan(options, in_the_fit):
    data = simulate(400, 60, 20, 3)
    responses, covariates = data.responses.clone(), data.covariates.clone()
    responses[10:50], covariates[10] = torch.nan, torch.nan
    model = None if in_the_fit else GoM(3, **options).fit(data.responses[50:], data.covariates[50:])
    with pytest.warns(GoMWarning, match="1 subject has no response"):
        scores = (
            GoM(3, **options).fit(responses, covariates).memberships_
            if in_the_fit
            else model.transform(responses, covariates)
        )
    assert scores.isnan().any(1).nonzero().tolist() == [[10]]
    truth = data.memberships[11:50]
    assert metrics.mae(scores[11:50], truth) < 0.7 * (truth - 1 / 3).abs().mean()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": [0, 1], "n_folds": 2},
        {"alpha": 1, "subspace": "svd"},
        {"alpha": 1, "heteropca_steps": 0, "eps": 0.05},
        {"alpha": 1e-8, "standardize": False},
        {"alpha": 1, "method": "bayes"},
        {"method": "jml"},
        {"alpha": 1, "n_profiles": "auto"},
    ],
    ids=str,
)
def test_gaps_and_weights_work_with_every_option(options):
    responses, covariates = survey(missing=0.3)
    assert not responses.notna().all(axis=1).iloc[4:].any()
    weights = np.random.default_rng(0).uniform(0.5, 2, len(responses))
    model = GoM(**{"n_profiles": 3} | options).fit(responses, covariates, sample_weight=weights)
    for memberships in (model.memberships_, model.transform(responses, covariates)):
        assert memberships.min() >= 0
        np.testing.assert_allclose(memberships.sum(1), 1)
    np.testing.assert_allclose(model.item_probs_[4:7].sum(0), 1)
    assert model.covariate_means_.isfinite().all()


def test_gap_filling_that_does_not_converge_warns(monkeypatch):
    monkeypatch.setattr(tuning, "FILLING_ITERATIONS", 1)
    with pytest.warns(GoMWarning, match="fills the gaps did not converge"):
        GoM(3, 1).fit(*survey())


@pytest.mark.parametrize("method", ["spectral", "bayes", "jml"])
def test_a_fold_may_hide_every_value_of_a_column(method):
    responses, covariates = arrays(300, 30, 6, 3)
    responses[1:, 0] = covariates[2:, 0] = np.nan
    model = GoM(3, method=method).fit(responses, covariates)
    assert bool(model.memberships_.isfinite().all())
    assert np.isfinite(model.diagnostics(responses, covariates)["held_out"]["brier"])


def test_equal_weights_change_nothing():
    responses, covariates = arrays(150, 20, 6, 3)
    weighted, plain = (
        GoM(3).fit(responses, covariates, sample_weight=np.full(150, 0.37)),
        GoM(3).fit(responses, covariates),
    )
    assert_same_fit(weighted, plain, 0)
    assert torch.equal(weighted.cv_.mae, plain.cv_.mae)


@pytest.mark.parametrize(("shape", "missing"), [((200, 25, 8, 3), 0), ((50, 200, 8, 3), 0), ((200, 25, 8, 3), 0.15)])
def test_a_weight_of_two_is_a_repeated_row_and_zero_an_absent_one(shape, missing):
    responses, covariates = arrays(*shape, missing=missing)
    counts = np.random.default_rng(0).integers(0, 4, shape[0])
    rows, kept = np.repeat(np.arange(shape[0]), counts), counts > 0
    weighted, repeated = (
        GoM(3, 1).fit(responses, covariates, sample_weight=counts),
        GoM(3, 1).fit(responses[rows], covariates[rows]),
    )
    np.testing.assert_allclose(weighted.memberships_[rows], repeated.memberships_, atol=1e-6)
    np.testing.assert_allclose(weighted.item_probs_, repeated.item_probs_, atol=1e-6)
    np.testing.assert_allclose(weighted.covariate_means_, repeated.covariate_means_, atol=1e-6)
    np.testing.assert_allclose(
        weighted.memberships_[~kept], repeated.transform(responses[~kept], covariates[~kept]), atol=1e-6
    )


@pytest.mark.parametrize("options", [{"method": "bayes", "alpha": 0.5}, {"method": "jml"}], ids=["bayes", "jml"])
def test_the_likelihood_methods_repeat_a_weighted_row_whatever_the_order_and_the_chunks(options, monkeypatch):
    n, rng = 120, np.random.default_rng(0)
    responses, covariates = arrays(n, 30, 2, n_levels=3, missing=0.2, seed=3)
    counts = rng.integers(0, 3, n)
    rows = rng.permutation(np.repeat(np.arange(n), counts))
    weighted = GoM(3, **options).fit(responses, covariates, sample_weight=counts)
    monkeypatch.setitem(tuning.CELLS, "cpu", 16_000)
    repeated = GoM(3, **options).fit(responses[rows], covariates[rows])
    torch.testing.assert_close(repeated.memberships_, weighted.memberships_[rows], atol=1e-5, rtol=0)
    torch.testing.assert_close(repeated.covariate_means_, weighted.covariate_means_, atol=1e-5, rtol=0)
    assert bool(weighted.memberships_.isfinite().all())


def test_whole_weights_need_not_include_a_one():
    responses, covariates = arrays(100, 20, 6, 3)
    counts = np.arange(100) % 2 + 2
    repeated = GoM(3, 1).fit(responses.repeat(counts, 0), covariates.repeat(counts, 0))
    torch.testing.assert_close(
        GoM(3, 1).fit(responses, covariates, sample_weight=counts).item_probs_, repeated.item_probs_
    )


@pytest.mark.filterwarnings("error")
def test_a_wild_value_of_weight_zero_does_no_harm():
    responses, covariates = (part.astype(np.float32) for part in arrays(300, 40, 8, 3))
    covariates[0, 0] = 1e7
    model = GoM(3, 1).fit(responses, covariates, sample_weight=np.arange(300) > 0)
    wanted = GoM(3, 1).fit(responses[1:], covariates[1:]).covariate_means_
    torch.testing.assert_close(model.covariate_means_, wanted, atol=1e-3, rtol=0)


def test_only_the_ratios_of_weights_matter():
    responses, covariates = arrays(150, 20, 6, 3)
    weights = pd.Series(np.random.default_rng(0).lognormal(size=150))
    first, second = (GoM(3, 1).fit(responses, covariates, sample_weight=scale * weights) for scale in (1e-3, 1e4))
    assert_same_fit(first, second)
    assert (first.item_probs_ - GoM(3, 1).fit(responses, covariates).item_probs_).abs().max() > 0.02


def test_rows_of_weight_zero_do_not_reach_the_cv_score():
    responses, covariates = arrays(200, 20, 6, 3)
    weighted = GoM(3, [0, 1]).fit(responses, covariates, sample_weight=np.arange(200) < 150)
    np.testing.assert_allclose(
        weighted.cv_.mae, GoM(3, [0, 1]).fit(responses[:150], covariates[:150]).cv_.mae, atol=1e-6
    )
