"""Batches of counts, whose factors are adjusted away."""

import functools

import designs
import numpy as np
import pytest
import torch
from scipy import sparse, stats
from scipy.special import logsumexp

import torchgom
from torchgom import GoM, GoMWarning, InputError, MembershipLayer, _tuning, plots
from torchgom.estimators.bayes.quadratic import Passes
from torchgom.estimators.factors import Factors
from torchgom.families.counts import BatchMultinomial

each_method = pytest.mark.parametrize("method", ["spectral", "bayes"])
DATA = designs.batches()
SMALL = designs.batches(240, 80, log_depth=5.0)


@functools.cache
def small_fit(method):
    return GoM(4, 0.1, family="counts", method=method).fit(SMALL.responses, SMALL.covariates, batch=SMALL.batch)


def mixes(memberships):
    """Each batch's mean memberships, less their mean."""
    means = np.stack([memberships[DATA.batch == batch].mean(0) for batch in range(3)])
    return means - means.mean(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("method", "most"), [("spectral", 1.4), ("bayes", 1.1)])
def test_a_batch_effect_goes_and_real_differences_stay(method, most):
    def fit(data, batch):
        return GoM(4, family="counts", method=method).fit(data.responses, batch=batch).memberships_.numpy()

    plain = designs.batches(effect=0)
    unharmed, adjusted = plain.error(fit(plain, None)), fit(DATA, DATA.batch)
    assert plain.error(fit(plain, DATA.batch)) < 1.05 * unharmed
    assert DATA.error(adjusted) < most * unharmed
    found, real = mixes(adjusted[:, DATA.order(adjusted)]), mixes(DATA.memberships)
    assert 0.8 < (found * real).sum() / (real * real).sum() < 1.2


@pytest.mark.parametrize(("method", "most"), [("spectral", 0.06), ("bayes", 0.037)])
def test_new_subjects_come_from_known_batches_and_new_ones(method, most):
    names, is_old = np.array(["a", "b", "c"])[DATA.batch], DATA.batch != 1
    model = GoM(4, family="counts", method=method).fit(DATA.responses[is_old], batch=names[is_old])
    scores = model.transform(DATA.responses, batch=names).numpy()
    assert np.abs(scores[is_old] - model.memberships_.numpy()).mean() < 0.005
    assert np.abs(scores[:, DATA.order(scores)] - DATA.memberships)[~is_old].mean() < most
    np.testing.assert_allclose(model.transform(DATA.responses[-5:], batch="c"), scores[-5:], atol=1e-5)
    with pytest.warns(GoMWarning, match="no batch 'C'.* too few"):
        model.transform(DATA.responses[-5:], batch="C")


@each_method
def test_sparse_counts_and_shuffled_rows_give_the_same_fit(method, monkeypatch):
    model, order = small_fit(method), np.random.default_rng(0).permutation(240)
    monkeypatch.setattr(_tuning, "DENSE_SHARE", 2)
    data = sparse.csr_array(SMALL.responses[order]), SMALL.covariates[order]
    other = GoM(4, 0.1, family="counts", method=method).fit(*data, batch=SMALL.batch[order])
    torch.testing.assert_close(other.memberships_, model.memberships_[order], atol=2e-3, rtol=0)
    dense = model.predict_proba(SMALL.responses, SMALL.covariates, batch=SMALL.batch)[order]
    torch.testing.assert_close(model.predict_proba(*data, batch=SMALL.batch[order]), dense, atol=1e-5, rtol=0)


@each_method
def test_every_call_takes_the_batch_and_it_is_saved(method, tmp_path):
    small_fit(method).save(tmp_path / "model.safetensors")
    model, data = torchgom.load(tmp_path / "model.safetensors"), (SMALL.responses, SMALL.covariates)
    right, wrong = SMALL.batch, (SMALL.batch + 1) % 3
    assert model.score(*data, batch=right) > model.score(*data, batch=wrong) + 0.1
    errors = model.diagnostics(*data)["held_out"]
    assert errors["item_means_brier"] - 0.3 < errors["brier"] < errors["item_means_brier"]
    assert model.stability(*data, n_splits=1)["correlation"].min() > 0.8

    counts, covariates = (torch.tensor(x).unflatten(0, (8, 30)) for x in data)
    scores = model(counts.requires_grad_(), covariates, batch=right.reshape(8, 30))
    torch.testing.assert_close(scores.flatten(0, 1), small_fit(method).transform(*data, batch=right))
    assert torch.autograd.grad(scores[..., 0].sum(), counts)[0].abs().sum() > 0
    layer = MembershipLayer(model)
    torch.testing.assert_close(layer(counts, covariates, batch=right.reshape(8, 30)), scores)
    torch.testing.assert_close(layer.predict_proba(*data, batch=right), model.predict_proba(*data, batch=right))
    losses = [layer.reconstruction_loss(counts, scores, batch=x.reshape(8, 30)) for x in (right, wrong)]
    assert losses[0] < losses[1] - 0.1
    with pytest.raises(InputError, match="fitted with batch"):
        model.transform(*data)


def test_log_prob_and_the_posterior_are_those_of_a_dense_integral():
    model, rows = GoM(4, family="counts", method="bayes").fit(SMALL.responses, batch=SMALL.batch), slice(80, 90)
    state, counts = model.fitted.state, SMALL.responses[rows]
    points = np.random.default_rng(0).dirichlet(state["batch_concentration"][1].double(), 100_000)
    rates = points @ model.item_probs_.double().numpy().T * state["batch_log_factors"][1].exp().numpy()
    logs = counts @ np.log(rates / rates.sum(1, keepdims=True)).T
    base = stats.multinomial.logpmf(counts, counts.sum(1), [1 / 80] * 80) + counts.sum(1) * np.log(80)
    wanted = base + logsumexp(logs, 1) - np.log(len(points))
    np.testing.assert_allclose(model.log_prob(counts, batch=1), wanted, atol=0.5)
    mean = np.exp(logs - logsumexp(logs, 1, keepdims=True)) @ points
    assert np.abs(model.posterior(counts, batch=1).mean.numpy() - mean).mean() < 0.006


def test_effects_are_those_of_the_true_memberships(monkeypatch):
    monkeypatch.setattr(_tuning, "EFFECT_REPLICATES", 8)
    data = designs.batches(450, 200, seed=1)
    model = GoM(4, family="counts", method="bayes").fit(data.responses, batch=data.batch)
    second = data.batch == 1
    table = model.effects(data.responses, predictors=second.astype(float)).iloc[data.order(model.memberships_)]
    real = data.memberships[second].mean(0) - data.memberships[~second].mean(0)
    np.testing.assert_allclose(table["estimate"], real, atol=0.03)


def test_the_gradient_with_a_normaliser_is_autograds():
    rng = torch.Generator().manual_seed(0)
    probs, factors, mean = (torch.rand(*shape, generator=rng).double() for shape in ((9, 3), (9, 1), (5, 3)))
    counts, mean = torch.randint(9, (5, 9), generator=rng).double(), (mean / mean.sum(1, True)).requires_grad_()
    rates = mean @ probs.T * factors.T
    value = (counts * (rates / rates.sum(1, True)).log()).sum(1)
    (gradient,) = torch.autograd.grad(value.sum(), mean)
    passes = Passes(BatchMultinomial(probs * factors, factors), torch.float64)
    torch.testing.assert_close(passes.log_likelihood(counts, mean), value)
    torch.testing.assert_close(passes.by_subject(counts, mean, None).gradient(mean), gradient[:, :2] - gradient[:, 2:])


@pytest.mark.parametrize("sd", [0.0, 0.7])
def test_the_factors_settle_at_their_mode_and_their_variance_is_learned(sd):
    rng = np.random.default_rng(0)
    expected = torch.tensor(rng.lognormal(3, 2, (1, 5000)))
    observed = torch.tensor(rng.poisson(expected.numpy() * rng.lognormal(0, sd, 5000))).double()
    factors = Factors.unknown(observed)
    for _ in range(20):
        factors = factors.renewed(observed, expected, centred=False)
    assert float(factors.variance.sqrt()) == pytest.approx(sd, abs=0.03)
    balance = observed - expected * factors.logs.exp() - factors.logs / factors.variance
    assert (balance / (observed + 1 / factors.variance).sqrt()).abs().max() < 0.02


@each_method
@pytest.mark.parametrize("profiles_of_batches", [([0, 1], [2, 3]), ([0], [1])])
def test_batches_that_share_no_profile_get_a_warning(method, profiles_of_batches):
    rng, memberships = np.random.default_rng(0), np.zeros((2, 150, 4))
    for own, profiles in zip(memberships, profiles_of_batches, strict=True):
        own[:, profiles] = rng.dirichlet([0.3] * len(profiles), 150)
    counts = rng.poisson(500 * memberships.reshape(300, 4) @ DATA.item_probs[:300].T * 3)
    with pytest.warns(GoMWarning) as caught:
        GoM(4, family="counts", method=method, max_iter=20).fit(counts, batch=np.repeat(["x", "y"], 150))
    assert any("share no profile: within ('x') and ('y')" in str(one.message) for one in caught)


def test_what_cannot_be_a_batch_is_refused():
    counts, model = SMALL.responses, GoM(4, family="counts")
    for batch, message in [
        (np.arange(240), "looks like an id"),
        (SMALL.batch[1:], "a label for each of the 240"),
        (np.where(SMALL.batch, SMALL.batch, np.nan), "missing for 80 subjects"),
    ]:
        with pytest.raises(InputError, match=message):
            model.fit(counts, batch=batch)
    for family in ("categorical", "dosage", "gaussian"):
        with pytest.raises(InputError, match='needs family="counts"'):
            GoM(4, family=family).fit(counts > 0, batch=SMALL.batch)
    with pytest.raises(InputError, match="fitted without batch"):
        model.fit(counts).transform(counts, batch=SMALL.batch)


@pytest.mark.filterwarnings("ignore:The batches seem")
@pytest.mark.parametrize("n_given", [0, 2, 3])
def test_a_sorted_sample_beside_a_mixed_one_is_found_pure(n_given):
    rng, batch = np.random.default_rng(1), np.repeat([0, 1], 200)
    rates, factors = rng.dirichlet(np.ones(300), 3), rng.lognormal(0, 0.7, (2, 300))
    truth = np.vstack([rng.dirichlet([0.5] * 3, 200), np.tile([0, 0, 1.0], (200, 1))])
    counts, given = rng.poisson(400 * truth @ rates * factors[batch]), rates[:n_given].T if n_given else None
    model = GoM(3, family="counts", method="bayes").fit(counts, profiles=given, batch=batch)
    assert torchgom.metrics.mae(model.memberships_, truth) < 0.04


def test_a_columns_name_is_not_taken_for_a_batch():
    with pytest.raises(InputError, match="one word 'slide'"):
        GoM(4, family="counts").fit(SMALL.responses, batch="slide")


def test_slides_that_overlap_are_mapped_side_by_side():
    from matplotlib.figure import Figure

    places = np.column_stack(np.divmod(np.arange(240) % 80, 10))
    ax = plots.membership_map(small_fit("spectral"), places, ax=Figure().add_subplot())
    assert len(np.unique(ax.collections[0].get_offsets().round(6), axis=0)) == 240
