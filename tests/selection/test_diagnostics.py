"""Diagnostics, the choice of K and the bootstrap."""

import json

import numpy as np
import pytest
import torch
from samples import arrays, survey

from torchgom import GoM, GoMWarning, InputError, metrics, simulate
from torchgom.fitted import resampling
from torchgom.selection.diagnostics import ranks


@pytest.mark.filterwarnings("error")
def test_a_sound_fit_has_sound_diagnostics():
    model = GoM(3).fit(*arrays(600, 80, 20, 3))
    found = json.loads(json.dumps(model.diagnostics()))
    assert (found["identifiable"], found["converged"], found["alpha_at_edge"], found["warnings"]) == (
        True,
        True,
        False,
        [],
    )
    assert (found["rank"], found["supported_profiles"]) == (3, 3)
    assert found["eigen_gaps"][2] > found["eigenvalues"][3]
    assert 1 <= found["vertex_condition"] < 10
    assert 1 <= found["incoherence"] < 10
    assert found["held_out"]["brier"] < found["held_out"]["item_means_brier"]


@pytest.mark.parametrize(
    ("columns", "rank", "identifiable"),
    [
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], 3, True),
        ([[1, 0, 0.2], [0, 1, 0.2]], 2, True),
        ([[1, 0, 0.5], [0, 1, 0.5]], 2, False),
    ],
)
def test_identifiability_is_affine_independence(columns, rank, identifiable):
    probs = torch.tensor(columns, dtype=torch.float64)
    found, affine = ranks(probs, probs[:0], 1.0, 1e-8)
    assert (found, affine == 3) == (rank, identifiable)
    assert ranks(probs, torch.tensor([[0, 0, 1.0]]).double(), 1.0, 1e-8)[1] == 3


def with_third_profile(mix, n=400, items=30):
    truth = simulate(n, items, 0, 3, dtype=torch.float64)
    probs = truth.item_probs.clamp(0.02, 0.98)
    probs[:, 2] = probs[:, :2] @ torch.tensor(mix).double()
    return truth.memberships, probs


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("subspace", ["heteropca", "svd"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_identifiable_case_of_rank_two_is_fitted_exactly(subspace, dtype):
    memberships, probs = with_third_profile([0.25, 0.125])
    responses = (memberships @ probs.T).to(dtype)
    model = GoM(3, subspace=subspace).fit(responses)
    tol = 1e-8 if dtype == torch.float64 else 1e-4
    assert metrics.two_to_infinity(model.memberships_, memberships) < tol
    assert metrics.two_to_infinity(model.item_probs_, probs) < tol
    assert metrics.two_to_infinity(model(responses), memberships) < tol
    assert (model.diagnostics()["identifiable"], model.diagnostics()["rank"]) == (True, 2)


def test_the_identifiable_case_of_rank_two_is_found_under_noise():
    memberships, probs = with_third_profile([0.1, 0.1], 1000, 600)
    responses = np.random.default_rng(0).random((1000, 600)) < (memberships @ probs.T).numpy()
    assert metrics.mae(GoM(3).fit(responses).memberships_, memberships) < 0.05


def test_the_case_of_rank_two_is_found_when_one_profile_is_the_sum_of_the_others():
    memberships, probs = with_third_profile([1, 1], 800, 800)
    responses = np.random.default_rng(0).random((800, 800)) < (memberships @ probs.T / 2).numpy()
    assert metrics.mae(GoM(3).fit(responses).memberships_, memberships) < 0.1


def test_profiles_that_lie_in_the_noise_warn():
    memberships, probs = with_third_profile([0.5, 0.5], 20_000, 40)
    rng = np.random.default_rng(0)
    with pytest.warns(GoMWarning, match="try n_profiles=2"):
        GoM(3).fit(rng.random((20_000, 40)) < (memberships @ probs.T).numpy())
    with pytest.warns(GoMWarning, match="try n_profiles=3"):
        GoM(6).fit(arrays(500, 50, 0, 3)[0])
    with pytest.warns(GoMWarning, match="do not differ enough"):
        GoM(3, 1).fit(rng.random((500, 50)) < 0.5, rng.normal(size=(500, 25)))


def test_a_profile_between_two_others_is_not_identifiable():
    memberships, probs = with_third_profile([0.5, 0.5])
    with pytest.warns(GoMWarning, match="not identifiable.*n_profiles=2"):
        model = GoM(3).fit(memberships @ probs.T)
    assert not model.diagnostics()["identifiable"]
    assert model.memberships_.isfinite().all()


@pytest.mark.parametrize("k", [4, 8])
def test_too_many_profiles_warn_and_name_the_supported_number(k):
    with pytest.warns(GoMWarning, match="try n_profiles=3"):
        GoM(k, 1).fit(*arrays(500, 50, 25, 3))


def test_a_vertex_on_an_outlying_covariate_is_told_only_of_the_fit_that_has_it(recwarn):
    responses, covariates = arrays(500, 50, 10, 3)
    covariates[7, :3] = covariates[:, :3].mean(0) + 15 * covariates[:, :3].std(0)
    for method in ("spectral", "bayes"):
        recwarn.clear()
        model = GoM(3, 2.0, method=method).fit(responses, covariates)
        is_told = any("rest on an outlier: its purest subject (row 7," in str(x.message) for x in recwarn)
        assert is_told == (7 in model.pure_subjects_) == (method == "spectral")


def test_identical_subjects_warn():
    with pytest.warns(GoMWarning, match="do not differ enough"):
        assert GoM(3).fit(np.tile([1.0, 0, 1, 1, 0], (40, 1))).memberships_.isfinite().all()


def test_losing_to_item_means_and_an_alpha_at_the_edge_are_told():
    noise = np.random.default_rng(0).random((300, 12)) < 0.5
    assert 'method="bayes"' in GoM(3).fit(noise).diagnostics()["warnings"][-1]
    found = GoM(3, [0.001, 0.01, 0.1]).fit(*arrays()).diagnostics()
    assert found["alpha_at_edge"]
    assert "wider grid" in found["warnings"][-1]


def test_held_out_error_is_measured_on_request():
    responses, covariates = survey()
    model = GoM(3, 0.5).fit(responses, covariates)
    assert model.diagnostics(responses, covariates)["held_out"] == pytest.approx(model.diagnostics()["held_out"])


def test_bootstrap_errors_are_about_the_spread_between_samples():
    truth = simulate(8000, 40, 15, 3)
    samples = list(zip(truth.responses.split(400), (100 * truth.covariates).split(400), strict=True))
    models = [GoM(3, 1).fit(*sample) for sample in samples]
    both = torch.stack(
        [
            torch.cat([m.item_probs_, m.covariate_means_])[:, metrics.align(m.item_probs_, truth.item_probs)]
            for m in models
        ]
    )
    table = models[0].bootstrap(*samples[0], n_replicates=40)
    assert len(table) == 55 * 3
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
    for parameter, spread in zip(["item_probs", "covariate_means"], both.std(0).split([40, 15]), strict=True):
        assert 0.6 < table.se[table.parameter == parameter].mean() / spread.mean() < 1.4


def test_failed_replicates_are_counted_and_the_rest_kept(monkeypatch):
    responses, covariates = survey()
    model, calls, refit = GoM(3, 0.5).fit(responses, covariates), [], resampling._refit

    def flaky(*args):
        calls.append(1)
        if len(calls) % 3 == 0:
            raise torch.linalg.LinAlgError("the solver broke down")
        return refit(*args)

    monkeypatch.setattr(resampling, "_refit", flaky)
    with pytest.warns(GoMWarning, match="2 of 6 bootstrap replicates failed"):
        table = model.bootstrap(responses, covariates, n_replicates=6)
    assert (table.n_replicates[0], table.n_failed[0], table.name[3]) == (4, 2, "vote0=y")
    assert table.se.notna().all()
    with pytest.raises(InputError, match="fitted to 240 subjects"):
        model.bootstrap(responses[:60], covariates[:60])
    with pytest.raises(InputError, match="without sample_weight"):
        model.bootstrap(responses, covariates, sample_weight=np.arange(240))
    with pytest.raises(InputError, match="level"):
        model.bootstrap(responses, covariates, level=90)
