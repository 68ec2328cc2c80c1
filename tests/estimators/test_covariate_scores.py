"""Covariates with structure of their own, and covariates that say nothing."""

import pytest
import torch
from designs import buried, useless

from torchgom import GoM, simulate
from torchgom.metrics import mae

pytestmark = [
    pytest.mark.parametrize("method", ["spectral", "bayes"]),
    pytest.mark.filterwarnings("ignore::torchgom.GoMWarning"),
]


def error(truth, covariates, method):
    return mae(GoM(3, method=method).fit(truth.responses, covariates).memberships_, truth.memberships)


def test_buried_covariates_keep_their_gain(method):
    truth = simulate(2000, 25, 12, 3)
    none, clean, found = (error(truth, x, method) for x in (None, truth.covariates, buried(truth.covariates)))
    assert none - found > 0.75 * (none - clean) > 0


def test_useless_covariates_cost_little(method):
    truth = simulate(1000, 30, 3, 3)
    alone = error(truth, None, method)
    assert max(error(truth, x, method) for x in list(useless(1000).values())[:3]) < 1.05 * alone


def test_a_useless_view_beside_a_good_one_costs_little(method):
    truth = simulate(600, 30, 10, 3)
    views = {"good": truth.covariates, "bad": useless(600)["factors, W=128"]}
    assert error(truth, views, method) < 1.05 * error(truth, truth.covariates, method)


def test_embeddings_alone_predict_the_answers_of_new_subjects(method):
    truth = simulate(1500, 25, 12, 3)
    embeddings, new = buried(truth.covariates), truth.responses[1000:]
    model = GoM(3, method=method).fit(truth.responses[:1000], embeddings[:1000])
    found = model.predict_proba(torch.full_like(new, torch.nan), embeddings[1000:])
    assert (found - new).square().mean() < 0.97 * (truth.responses[:1000].mean(0) - new).square().mean()
