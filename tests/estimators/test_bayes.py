"""The empirical-Bayes refinement."""

import os
import subprocess
import sys
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch
from samples import ROOT
from scipy.integrate import quad

import torchgom
from torchgom import GoM, GoMWarning, InputError, simulate
from torchgom import _tuning as tuning
from torchgom.encoding.observations import Groups
from torchgom.estimators.bayes.covariates import ScoreLikelihood
from torchgom.estimators.bayes.population import Model
from torchgom.estimators.bayes.posterior import Posteriors
from torchgom.estimators.bayes.propagation import TiltedMoments
from torchgom.estimators.bayes.quadrature import Points
from torchgom.estimators.covariate_scores import ScoreMap, as_state
from torchgom.estimators.estimator import Parameters
from torchgom.families.categorical import Categorical
from torchgom.metrics import align, mae


def fit(responses, covariates, k=3, alpha=0.5, weights=None, **options):
    return GoM(k, alpha, method="bayes", **options).fit(responses, covariates, sample_weight=weights)


@cache
def fitted(**design):
    truth = simulate(**design, dtype=torch.float64)
    return truth, fit(truth.responses, truth.covariates, truth.memberships.shape[1])


def awkward(n=150):
    """Three-level items, gaps and W < K."""
    return simulate(n, 30, 2, n_levels=3, missing=0.2, seed=3, dtype=torch.float64)


def under_the_truth(integrator, truth, concentration):
    """Posteriors under the true parameters, with each covariate as a view and a score of its own."""
    shape, (n_items, k) = torch.full_like(truth.item_probs[0], concentration), truth.item_probs.shape
    one, identity = shape.new_ones(1), torch.eye(len(truth.covariate_means), dtype=torch.float64)
    view = ScoreMap(0 * one, one, one, one.new_zeros(1, 0), one[None], one[0], torch.inf * one[0])
    noise = ScoreLikelihood(truth.covariate_means, identity, 0.25 * identity.sum(0), 0 * identity.sum(0))
    items = Groups(torch.arange(n_items), n_items, n_items)
    model = Model(Categorical().likelihood(items, truth.item_probs, {}), shape, noise, shape.new_zeros(k, k))
    state = model.as_state() | as_state([view] * len(identity)) | Points.draw(shape, 1024).as_state(shape, 1e9)
    parameters = Parameters(items, truth.item_probs, state, {"quadrature": integrator == "quadrature"})
    return Posteriors(parameters, Categorical(), torch.float64)


def true_posterior(integrator, truth, concentration, responses, covariates):
    return under_the_truth(integrator, truth, concentration).moments(responses, covariates)[0]


def exact_means(truth, concentration, draws=20_000):
    """Posterior means under the true parameters, by weighting draws from the prior."""
    points = torch.from_numpy(np.random.default_rng(0).dirichlet([concentration] * 3, draws))
    probs, means = points @ truth.item_probs.T, points @ truth.covariate_means.T
    answers = truth.responses.nan_to_num() @ probs.log().T + (1 - truth.responses).nan_to_num() @ (1 - probs).log().T
    measures = truth.covariates.nan_to_num() @ means.T - (~truth.covariates.isnan()).double() @ means.T**2 / 2
    return (answers + measures / 0.5**2).softmax(1) @ points


@pytest.mark.parametrize("a", [0.1, 1.5, 19.5])
@pytest.mark.parametrize("z", [-6.0, -0.3, 2.2, 9.0])
def test_the_table_of_prior_moments_matches_integration(a, z):
    def integral(power, weight="alg"):
        def smooth(x):
            return x ** (a // 1 + power) * np.exp(z * x - x * x / 2)

        return quad(smooth, 0, 25, weight=weight, wvar=(a % 1 - 1, 0), epsabs=0)[0]

    mass = integral(0)
    mean, mean_log = integral(1) / mass, integral(0, "alg-loga") / mass
    table, at = TiltedMoments(torch.tensor([a], dtype=torch.float64)), torch.tensor([z], dtype=torch.float64)
    (natural_mean, precision), logs = table.sites(at), (table.mean_log(at), table.log_mass(at))
    moments = torch.cat([(z + natural_mean) / (1 + precision), 1 / (1 + precision), *logs])
    variance = min(1, integral(2) / mass - mean**2)
    assert moments.tolist() == pytest.approx([mean, variance, mean_log, np.log(mass)], abs=2e-3)


@pytest.mark.parametrize("a", [0.5, 3.0, 50.0])
@pytest.mark.parametrize("z", [-60.0, -15.0, 15.0, 60.0])
def test_the_logs_of_the_prior_moments_match_integration_past_the_tables_edges(a, z):
    logs = torch.linspace(-60, 5, 200_001, dtype=torch.float64)
    terms = a * logs + z * logs.exp() - (2 * logs).exp() / 2
    wanted = [float(terms.softmax(0) @ logs), float(terms.logsumexp(0) + (logs[1] - logs[0]).log())]
    table, at = TiltedMoments(logs.new_tensor([a])), logs.new_tensor([z])
    mean_log, log_mass = table.mean_log(at), table.log_mass(at)
    assert float(mean_log) == pytest.approx(wanted[0], abs=2e-3)
    assert float(log_mass) == pytest.approx(wanted[1], abs=2e-3 + a / 300)


@pytest.mark.parametrize("integrator", ["quadrature", "EP"])
@pytest.mark.parametrize(("concentration", "gap"), [(0.2, 0.01), (1.0, 0.003), (3.0, 0.003)])
def test_scores_are_the_exact_posterior_means_to_a_small_part_of_their_error(integrator, concentration, gap):
    truth = simulate(100, 40, 10, concentration=concentration, missing=0.1, dtype=torch.float64)
    scores = true_posterior(integrator, truth, concentration, truth.responses, truth.covariates)
    assert mae(scores, exact_means(truth, concentration), match=False) < gap


@pytest.mark.parametrize("integrator", ["quadrature", "EP"])
def test_scores_have_exact_gradients_and_none_for_gaps(integrator):
    truth = simulate(3, 6, 3, missing=0.2, dtype=torch.float64)
    inputs, score = (
        (truth.responses.requires_grad_(), truth.covariates.requires_grad_()),
        partial(true_posterior, integrator, truth, 0.7),
    )
    assert torch.autograd.gradcheck(score, inputs)
    for data, gradient in zip(inputs, torch.autograd.grad(score(*inputs)[:, 0].sum(), inputs), strict=True):
        assert torch.equal(gradient == 0, data.isnan())


@pytest.mark.parametrize(("concentration", "ratio"), [(1.0, 1.1), (0.2, 1.2), (3.0, 1.2)])
def test_the_error_is_near_the_floor_and_the_concentration_is_learned(concentration, ratio):
    runs = [fitted(concentration=concentration, seed=seed) for seed in range(5)]
    floor = sum(mae(exact_means(truth, concentration, 4000), truth.memberships) for truth, _ in runs)
    assert sum(mae(model.memberships_, truth.memberships) for truth, model in runs) < ratio * floor
    learned = [model.diagnostics()["convergence"]["concentration"] for _, model in runs]
    assert np.mean(learned) == pytest.approx(concentration, rel=0.25)


@pytest.mark.parametrize("concentration", [1.0, 0.2, 3.0])
def test_intervals_hold_the_truth_as_often_as_they_claim(concentration):
    inside = []
    for truth, model in (fitted(concentration=concentration, seed=seed) for seed in range(5)):
        order = align(model.memberships_, truth.memberships)
        lower, upper = model.membership_intervals(0.9)
        assert bool(((lower >= 0) & (lower <= model.memberships_) & (model.memberships_ <= upper) & (upper <= 1)).all())
        inside.append((lower[:, order] <= truth.memberships) & (truth.memberships <= upper[:, order]))
    assert 0.85 < torch.cat(inside).double().mean() < 0.95


def test_intervals_allow_for_the_faces_that_few_subjects_leave_open():
    truth = simulate(40, 2000, 200, noise=0.05)
    lower, upper = fit(truth.responses, truth.covariates).membership_intervals(0.9)
    assert float((upper - lower).median()) > 3 / 40


@pytest.mark.parametrize(("shape", "seed"), [((620, 26, 2), 2), ((620, 26, 2), 7), ((2000, 15, 0), 0)])
def test_a_short_test_neither_collapses_nor_looks_precise(shape, seed):
    truth = simulate(*shape, seed=seed)
    model = fit(truth.responses, truth.covariates, alpha="auto")
    start = GoM(3).fit(truth.responses, truth.covariates)
    assert mae(model.memberships_, truth.memberships) < mae(start.memberships_, truth.memberships)
    order = align(model.memberships_, truth.memberships)
    lower, upper = (end[:, order] for end in model.membership_intervals(0.9))
    assert float(((lower <= truth.memberships) & (truth.memberships <= upper)).float().mean()) > 0.8


def test_subjects_that_cannot_be_told_apart_warn():
    with pytest.warns(GoMWarning, match="could hardly tell the subjects apart"):
        fit(simulate(300, 30, 6).responses[:, :3], None, k=2, alpha=0)


def test_separated_groups_do_not_leave_it_in_a_cycle():
    group = simulate(300, 30, 6).memberships.argmax(1)
    responses = torch.stack([group == item % 3 for item in range(12)], dim=1).float()
    assert fit(responses, responses[:, :2], alpha="auto").diagnostics()["converged"]


def test_eight_profiles_are_not_left_on_a_plateau():
    truth = simulate(n_profiles=8, seed=103)
    assert mae(fit(truth.responses, truth.covariates, 8, alpha=1).memberships_, truth.memberships) < 0.058


def test_a_higher_level_gives_intervals_around_those_of_a_lower_one():
    model = fitted(concentration=0.2, seed=0)[1]
    narrow, wide = model.membership_intervals(0.5), model.membership_intervals(0.99)
    assert bool(((wide[0] <= narrow[0]) & (narrow[1] <= wide[1])).all())


@pytest.mark.parametrize(
    "design",
    [
        {"n_profiles": 8},
        {"n_subjects": 100, "n_items": 1000, "n_covariates": 500, "n_profiles": 4, "noise": 1, "heteroskedasticity": 8},
        {"n_levels": 4, "missing": 0.3, "n_covariates": 2},
    ],
    ids=["eight profiles", "wide and heteroskedastic", "levels, gaps and few covariates"],
)
def test_it_improves_on_its_start(design):
    truth, model = fitted(**design)
    start = GoM(model.n_profiles_, 0.5).fit(truth.responses, truth.covariates)
    assert mae(model.memberships_, truth.memberships) < 0.9 * mae(start.memberships_, truth.memberships)
    assert mae(model.item_probs_, truth.item_probs) < mae(start.item_probs_, truth.item_probs)


@pytest.mark.parametrize("shared", [0.0, 3.0], ids=["pure noise", "a factor of their own"])
def test_covariates_unrelated_to_the_profiles_do_no_harm(shared):
    truth, rng = simulate(n_covariates=0), np.random.default_rng(1)
    covariates = rng.standard_normal((500, 10)) + shared * rng.standard_normal((500, 1))
    model, without = fit(truth.responses, covariates, alpha=0), fit(truth.responses, None, alpha=0)
    assert mae(model.memberships_, truth.memberships) < 1.05 * mae(without.memberships_, truth.memberships)


def test_fractions_count_for_as_many_draws_as_they_are_worth():
    truth = simulate(300, 30, 0)
    shares = np.random.default_rng(0).binomial(50, (truth.memberships @ truth.item_probs.T).numpy()) / 50
    start = GoM(3).fit(shares)
    assert mae(fit(shares, None, alpha=0).memberships_, truth.memberships) < mae(start.memberships_, truth.memberships)


@pytest.mark.parametrize("eps", [0.0, 0.1])
def test_probabilities_keep_their_floor_and_sum_to_one(eps):
    truth = awkward()
    probs = fit(truth.responses, truth.covariates, eps=eps).item_probs_
    assert probs.min() >= eps
    torch.testing.assert_close(probs.view(30, 3, 3).sum(1), torch.ones(30, 3, dtype=torch.float64))


def test_training_rows_are_scored_as_they_were_fitted():
    truth = awkward()
    model = fit(truth.responses, truth.covariates)
    torch.testing.assert_close(model.transform(truth.responses, truth.covariates), model.memberships_)


def test_the_covariates_units_do_not_matter():
    truth = simulate(200, 30, 4, dtype=torch.float64)
    scale = torch.tensor([1e-3, 1, 50, 1e4], dtype=torch.float64)
    given = (truth.covariates + 100) * scale, truth.covariates
    torch.testing.assert_close(*(fit(truth.responses, x, alpha=0, standardize=False).memberships_ for x in given))


def test_shares_of_a_rare_level_are_shares_and_give_back_the_sample():
    truth, rng = simulate(600, 30, 0), np.random.default_rng(0)
    level = np.where(rng.random(600) < 0.1 * truth.memberships[:, 0].numpy(), 2, truth.memberships[:, 1] > 0.4)
    model = fit(truth.responses, pd.DataFrame({"vote": pd.Categorical(level)}))
    shares = model.covariate_means_
    assert -1e-6 <= shares.min() <= shares.max() <= 1 + 1e-6
    np.testing.assert_allclose(shares @ model.memberships_.mean(0), np.bincount(level) / 600, atol=1e-4)


def test_running_out_of_iterations_warns(monkeypatch):
    monkeypatch.setattr(tuning, "LBFGS_ITERATIONS", 2)
    truth = simulate(100, 20, 5)
    with pytest.warns(GoMWarning, match="had not converged after"):
        model = fit(truth.responses, truth.covariates)
    assert not model.diagnostics()["converged"]


def test_too_many_profiles_are_refused_before_any_work():
    with pytest.raises(InputError, match="at most 40 profiles; got 41"):
        GoM(41, method="bayes")


def test_held_out_timss_answers_are_predicted_well(real_data):
    table = torchgom.read_table(real_data / "timss2011" / "students.csv")
    responses = table.filter(regex="^m0").to_numpy(float)
    covariates = table[["bsbgher", "bsbgsbs", "bsbgslm", "bsbgsvm", "bsbgscm", "bsbgeml", "bsbm16h", "bcbg05c"]]
    folds, errors = np.random.default_rng(0).integers(5, size=responses.shape), []
    for fold in range(5):
        model = fit(np.where(folds == fold, np.nan, responses), covariates)
        errors.append(((model.memberships_ @ model.item_probs_.T).numpy() - responses)[folds == fold])
    assert np.mean(np.concatenate(errors) ** 2) < 0.161


def test_the_accuracy_benchmark_runs():
    command = [sys.executable, ROOT / "scripts" / "benchmark_accuracy.py", "designs", "logit", "--quick"]
    output = subprocess.run(
        command, capture_output=True, text=True, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    assert output.stdout.count("| small |") == output.stdout.count("| coverage | bayes / floor |") == 2
    assert "nan" not in output.stdout


def test_gaps_in_the_covariates_do_not_make_them_seem_more_precise():
    inside = []
    for truth, model in (fitted(missing=0.3, seed=seed) for seed in range(3)):
        lower, upper = (end[:, align(model.memberships_, truth.memberships)] for end in model.membership_intervals(0.9))
        inside.append((lower <= truth.memberships) & (truth.memberships <= upper))
    assert 0.86 < torch.cat(inside).double().mean() < 0.94


def test_booklets_give_the_same_fit_by_sparse_and_by_dense_products(monkeypatch):
    responses, found = simulate(200, 60, 0, missing=0.5, dtype=torch.float64).responses, []
    for share in (0, 1):
        monkeypatch.setattr(tuning, "SPARSE_ANSWERS", share)
        found.append(fit(responses, None, alpha=0).memberships_)
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)
