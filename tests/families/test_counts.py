import numpy as np
import pandas as pd
import pytest
import torch
from designs import counts
from samples import encoded, of_family
from scipy import sparse

import torchgom
from torchgom import GoM, GoMWarning, InputError
from torchgom import _tuning as tuning
from torchgom.families.counts import Counts
from torchgom.linalg.sparse import Compressed
from torchgom.selection.held_out import blends, per_answer, summed_losses

METHODS = ["spectral", "bayes"]
SAMPLE = counts()


def fit(responses, covariates=None, method="spectral", alpha="auto", **options):
    return GoM(3, alpha, family="counts", method=method, device="cpu").fit(responses, covariates, **options)


def observations(responses):
    return encoded(responses, family="counts").data.responses


@pytest.fixture(scope="module", params=METHODS)
def model(request):
    return fit(SAMPLE.responses, method=request.param)


def test_memberships_and_profiles_are_recovered(model):
    assert SAMPLE.error(model.memberships_) < 0.07
    probs = model.item_probs_.numpy()[:, SAMPLE.order(model.memberships_)]
    np.testing.assert_allclose(probs.sum(0), 1)
    assert probs.min() > 0
    assert np.abs(probs - SAMPLE.item_probs).sum(0).max() < 0.3


def test_dense_and_sparse_arithmetic_agree(model, monkeypatch):
    monkeypatch.setattr(tuning, "DENSE_SHARE", 0.0)
    other = fit(sparse.csc_array(SAMPLE.responses), method=model.method)
    torch.testing.assert_close(other.memberships_, model.memberships_, atol=1e-5, rtol=0)


def test_new_subjects_score_alike_in_any_container_and_after_saving(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    loaded, rows = torchgom.load(tmp_path / "model.safetensors"), SAMPLE.responses
    wanted = model.transform(rows)
    assert (wanted - model.memberships_).abs().mean() < 0.02
    for given in (sparse.coo_array(rows), torch.tensor(rows), torch.tensor(rows).to_sparse(), pd.DataFrame(rows)):
        torch.testing.assert_close(loaded.transform(given), wanted)
        torch.testing.assert_close(loaded(given), wanted)
    torch.testing.assert_close(model.predict_proba(rows).sum(1), torch.ones(len(rows)).double())


def test_scores_have_gradients(model):
    rows = torch.tensor(SAMPLE.responses[:2], requires_grad=True)
    assert torch.autograd.gradcheck(model, rows, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("method", METHODS)
def test_sparse_counts_are_never_made_dense(method, monkeypatch):
    sample = counts(150, 600, depth=40)
    sample.covariates[::7, 0] = np.nan
    rows, weights = sparse.csr_array(sample.responses), np.arange(150) % 3
    for owner, name in [(Compressed, "dense"), (sparse.csr_array, "toarray")]:
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("made dense"))
    model = fit(rows, sample.covariates, method, [0, 0.01], sample_weight=weights)
    assert model.transform(rows, sample.covariates).isfinite().all()


@pytest.mark.parametrize("method", METHODS)
def test_empty_rows_and_columns_and_depths_that_differ_a_thousandfold(method):
    sample = counts(300, depth=100, spread=1.6)
    rows = np.pad(sample.responses, ((0, 2), (0, 5)))
    with pytest.warns(GoMWarning, match="rows have no counts"):
        model = fit(rows, method=method)
    assert model.item_probs_.shape == (305, 3)
    assert model.memberships_.isfinite().all()
    deep = sample.responses.sum(1) > 200
    found = model.memberships_[:-2].numpy()
    assert np.abs(found[:, sample.order(found)] - sample.memberships)[deep].mean() < 0.035
    assert (model.memberships_[-1] - model.memberships_.mean(0)).abs().max() < 0.1


def test_a_row_far_deeper_than_those_fitted_lands_at_its_own_memberships():
    model = fit(of_family(Counts(), 80, 8)[0], method="bayes")
    memberships = (0.7 * torch.eye(3) + 0.1).to(model.item_probs_)
    assert model.fitted.choices["quadrature"]
    assert (model.transform((50_000 * memberships @ model.item_probs_.T).round()) - memberships).abs().max() < 0.15


@pytest.mark.parametrize("method", METHODS)
def test_covariates_help_shallow_rows(method):
    sample = counts(300, 100, depth=15, spread=0.2)
    alone, helped = fit(sample.responses, method=method), fit(sample.responses, sample.covariates, method)
    assert sample.error(helped.memberships_) < 0.9 * sample.error(alone.memberships_)


@pytest.mark.parametrize("method", METHODS)
def test_whole_weights_count_repeated_rows(method):
    weights = 1 + np.arange(200) % 2
    weighted = fit(SAMPLE.responses, method=method, sample_weight=weights)
    repeated = fit(SAMPLE.responses.repeat(weights, 0), method=method)
    torch.testing.assert_close(weighted.item_probs_, repeated.item_probs_, atol=1e-5, rtol=0)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x - 1, "negative"),
        (np.log1p, "already normalised"),
        (lambda x: x / x.sum(1, keepdims=True), "already normalised"),
        (lambda x: np.where(x == 3, np.nan, x), "missing"),
    ],
)
def test_what_is_not_a_count_is_refused(model, container, spoil, words):
    for use in (fit, model.transform):
        with pytest.raises(InputError, match=words):
            use(container(spoil(SAMPLE.responses)))


def test_other_mistakes_are_named():
    with pytest.raises(InputError, match="Every count is zero"):
        fit(np.zeros((20, 10)))
    with pytest.raises(InputError, match="'barcode'"):
        fit(pd.DataFrame(SAMPLE.responses).assign(barcode="AAC"))
    with pytest.raises(InputError, match='Use method="bayes"'):
        GoM(3, family="counts", method="jml")


@pytest.mark.parametrize("count", [1, 2, 7, 255, 5000])
def test_thinning_is_binomial(count):
    data = observations(np.full((200, 100), count))
    folds = Counts().folds(data, range(5), 5, 0)
    held = count - torch.stack([fold.training.matrix.block(slice(0, 200)) for fold in folds])
    assert float(held[0].mean()) == pytest.approx(0.2 * count, abs=0.012 * count**0.5)
    assert float(held[0].var()) == pytest.approx(0.16 * count, rel=0.05)
    assert count > 1 or (held.sum(0) == 1).all()


@pytest.mark.parametrize("share", [0.0, 1.1])
def test_the_held_out_loss_is_the_log_likelihood_of_what_was_thinned_away(share, monkeypatch):
    monkeypatch.setattr(tuning, "DENSE_SHARE", share)
    (fold,) = Counts().folds(observations(SAMPLE.responses), [1], 4, 0)
    held = SAMPLE.responses - fold.training.matrix.block(slice(0, 200)).numpy()
    wanted = -(held * np.log(SAMPLE.memberships @ SAMPLE.item_probs.T)).sum() / held.sum()
    memberships, probs = (torch.tensor(x.T)[None] for x in (SAMPLE.memberships, SAMPLE.item_probs))
    losses = summed_losses(
        fold.hidden(),
        lambda x: blends(x, memberships, probs, fold.part.known),
        [per_answer(Counts.loss)],
        fold.subjects,
    )
    assert float(losses.means(fold.subjects)) == pytest.approx(wanted)


def with_markers(n, seed):
    """Each profile has ten features that the others all but lack, and the counts are overdispersed."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(size=(60, 4))
    rates[:40] *= np.where(np.arange(40)[:, None] // 10 == np.arange(4), 1, 1e-3)
    means = 40 * rng.dirichlet([0.1] * 4, n) @ (rates / rates.sum(0)).T
    return rng.poisson(means * rng.gamma(2, 0.5, means.shape)).astype(float)


@pytest.mark.parametrize("seed", range(3))
def test_memberships_that_rest_on_a_few_counts_settle_at_their_posterior_means(seed):
    data = with_markers(500, seed)
    model = GoM(4, family="counts", method="bayes").fit(data)
    convergence = model.diagnostics()["convergence"]
    assert model.diagnostics()["converged"]
    assert convergence["iterations"] < 30

    points = torch.from_numpy(np.random.default_rng(1).dirichlet(convergence["concentration"], 200_000))
    rows = torch.from_numpy(data[:100])
    weights = (rows @ (model.item_probs_.cpu() @ points.T).log()).softmax(1)
    mean = weights @ points
    sd = (weights @ points.square() - mean.square()).sqrt()
    assert (model.transform(rows).cpu() - mean).abs().mean() < 0.15 * sd.mean()


@pytest.mark.parametrize("k", [4, 15, 24])
def test_a_fit_to_real_cells_converges(real_data, k):
    cells = pd.read_csv(real_data / "counts" / "starmap_counts.csv.gz", index_col=0)
    assert GoM(k, family="counts", method="bayes").fit(cells).diagnostics()["converged"]


def test_folds_solved_together_give_the_curve_of_folds_solved_alone(monkeypatch):
    sample = counts(150, 50)
    together = GoM(3, [0, 0.3, 1], family="counts").fit(sample.responses, sample.covariates).cv_.mae
    monkeypatch.setattr(tuning, "BATCH_CELLS", 1)
    alone = GoM(3, [0, 0.3, 1], family="counts", device="cpu").fit(sample.responses, sample.covariates).cv_.mae
    torch.testing.assert_close(together, alone, atol=1e-4, rtol=0)
