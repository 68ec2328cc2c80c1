"""`predict_proba` of a spectral fit."""

from itertools import pairwise

import numpy as np
import pytest

from torchgom import GoM, simulate

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")


@pytest.mark.parametrize("k", [3, 8])
@pytest.mark.parametrize("with_covariates", [False, True])
def test_more_answers_never_predict_worse(k, with_covariates):
    """Also with far too many profiles, whose memberships are mostly noise."""
    data = simulate(5000, 20, 6, 3, concentration=0.5, noise=1.0)
    responses, covariates = data.responses.numpy(), data.covariates.numpy()
    old, new = (covariates[:1500], covariates[1500:]) if with_covariates else (None, None)
    model, responses = GoM(k).fit(responses[:1500], old), responses[1500:]
    order = np.random.default_rng(0).random(responses.shape).argsort(1).argsort(1)

    def brier(n_given):
        predicted = model.predict_proba(np.where(order < n_given, responses, np.nan), new).numpy()
        return ((predicted - responses) ** 2)[order >= 14].mean()

    errors = [brier(n_given) for n_given in (1, 3, 6, 10, 14)]
    assert all(later < earlier for earlier, later in pairwise(errors))
    assert errors[0] < (brier(0) if with_covariates else ((responses.mean(0) - responses) ** 2)[order >= 14].mean())


def test_predictions_beat_the_memberships_taken_at_face_value():
    data = simulate(1500, 20, 0)
    model, truth = GoM(3).fit(data.responses[:1000]), data.memberships[1000:] @ data.item_probs.T
    plain = model.transform(data.responses[1000:]) @ model.item_probs_.T
    assert (model.predict_proba(data.responses[1000:]) - truth).square().mean() < 0.8 * (plain - truth).square().mean()
