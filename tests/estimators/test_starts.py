"""The further starts of `bayes`, its limit on iterations, and the orientation of a flat simplex."""

import numpy as np
import pandas as pd
import pytest
import torch
from designs import counts, graded
from samples import encoded, of_family
from scipy import sparse

from torchgom import GoM, GoMWarning, metrics
from torchgom import _tuning as tuning
from torchgom.estimators.bayes import loop, orientation, starts
from torchgom.families import FAMILIES


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_the_screening_em_is_plain_multinomial_em(convert):
    values, rng = counts(30, 200, 3, 20).responses, np.random.default_rng(0)
    shares, probs, weights = rng.dirichlet([1] * 3, 30), rng.dirichlet([1] * 200, 3).T, 1 + np.arange(30) % 2
    matrix = encoded(convert(values), family="counts", sample_weight=weights).data.responses.matrix
    found = starts._em(matrix, starts.Blend(torch.tensor(shares.T), torch.tensor(probs)))
    for _ in range(tuning.EM_STEPS):
        shares = shares * (values / (shares @ probs.T) @ probs) + 0.3
        shares /= shares.sum(1, keepdims=True)
        probs = probs * ((values / (shares @ probs.T)).T * weights @ shares) + 0.1
        probs /= probs.sum(0)
    np.testing.assert_allclose(found.memberships.T, shares)
    np.testing.assert_allclose(found.item_probs, probs)


def test_counts_with_a_clear_k_take_no_further_start():
    values = counts().responses
    one, auto = (GoM(3, family="counts", method="bayes", n_init=x).fit(values) for x in (1, "auto"))
    assert torch.equal(one.memberships_, auto.memberships_)


def test_starmap_reaches_what_plain_em_does_and_converges_at_many_profiles(real_data):
    whole = pd.read_csv(real_data / "counts" / "starmap_counts.csv.gz", index_col=0).to_numpy()
    kept = np.random.default_rng(0).binomial(whole, 0.8).astype(np.float32)
    model, held = GoM(4, family="counts", method="bayes").fit(kept), whole - kept
    ratios = (model.memberships_ @ model.item_probs_.T).numpy() / (kept.sum(0) / kept.sum())
    assert (held * np.log(ratios)).sum() / held.sum() > 0.22
    assert GoM(24, family="counts", method="bayes", max_iter=40).fit(kept).diagnostics()["warnings"] == []


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
@pytest.mark.parametrize("family", FAMILIES, ids=lambda x: f"{x.name}-{x.link}")
def test_of_several_starts_the_likeliest_is_kept(family, monkeypatch):
    responses, runs, run = of_family(family, 120)[0], [], loop._run
    monkeypatch.setattr(loop, "_run", lambda *given: runs.append((given[2].memberships, run(*given))) or runs[-1][1])
    model = GoM(3, method="bayes", family=family.name, link=family.link, n_init=2, max_iter=8).fit(responses)
    data = model.scorer.observations(responses, None, None, False)
    best = max((own for _, own in runs), key=lambda own: loop.log_likelihood(data, own, family))
    assert torch.equal(model.memberships_, best.memberships.T)
    assert metrics.mae(runs[0][0], runs[1][0]) > 0.05


@pytest.mark.parametrize("method", ["bayes", "jml"])
def test_max_iter_is_the_limit_and_the_remedy(method):
    with pytest.warns(GoMWarning, match="not converged after 2 iterations.*Raise max_iter"):
        assert not GoM(3, method=method, max_iter=2).fit(graded(200, 10).responses).diagnostics()["converged"]


def test_any_orthogonal_turn_is_renumbered_into_a_rotation_of_the_same_simplex():
    vertices = orientation.whitened_vertices(torch.ones(5, dtype=torch.float64))
    for turn in torch.linalg.qr(torch.from_numpy(np.random.default_rng(0).normal(size=(10, 4, 4)))).Q:
        for own in (turn, turn.flip(0)):
            rotation = orientation.nearest_identity(own, vertices)
            assert metrics.mae(rotation @ vertices, own @ vertices) < 1e-9
            assert torch.linalg.svdvals(rotation + torch.eye(4)).min() > 1


def test_normal_traits_with_simple_structure_get_the_same_profiles_in_every_sample():
    """The likelihood cannot orient a simplex around them."""
    rng, loadings = np.random.default_rng(0), np.kron(np.diag([2.0, 1.8, 1.6]), np.ones(5))
    latent = rng.normal(size=(1200, 3)) @ loadings + rng.logistic(size=(1200, 15))
    responses = np.digitize(latent, [0.5, 2, 3.5]).astype(np.float32)
    models = [GoM(4, method="bayes", link="logit").fit(half) for half in np.split(responses, 2)]
    first, second = (model.transform(responses) for model in models)
    assert np.corrcoef(first[:, metrics.align(first, second)].T, second.T)[:4, 4:].diagonal().min() > 0.9


def test_where_the_data_decide_the_orientation_simple_structure_is_vetoed(monkeypatch):
    turns, maximiser = [], orientation._maximiser
    monkeypatch.setattr(orientation, "_maximiser", lambda *given: turns.append(-maximiser(*given)) or turns[-1])
    model = GoM(3, method="bayes", link="logit").fit(graded(400, 20).responses)
    assert (len(turns), model.fitted.choices["simple_structure"]) == (1, False)
