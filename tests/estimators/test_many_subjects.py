"""The short cuts for tall data, against the same fit without them."""

import numpy as np
import pytest
import torch
from designs import likert

from torchgom import GoM, simulate
from torchgom import _tuning as tuning
from torchgom.metrics import mae


@pytest.fixture(scope="module")
def data():
    answers, covariates = likert(9000)
    return answers[:, :12], covariates


def test_a_fit_that_starts_on_a_sample_is_as_accurate_as_the_whole_one(data, monkeypatch):
    truth, quick = simulate(9000, 1, 10, 4, concentration=0.5).memberships, GoM(4, 1.0, method="bayes").fit(*data)
    monkeypatch.setattr(tuning, "BAYES_SAMPLE", 10**6)
    whole = GoM(4, 1.0, method="bayes").fit(*data)
    assert mae(quick.memberships_, truth) < 1.01 * mae(whole.memberships_, truth) < 0.08


def test_filling_that_ends_early_moves_the_profiles_far_less_than_their_sampling_error(data, monkeypatch):
    quick = GoM(4, 1.0).fit(*data)
    monkeypatch.setattr(tuning, "FILLING_ERROR", 0.0)
    whole = GoM(4, 1.0).fit(*data)
    assert 0 < mae(quick.item_probs_, whole.item_probs_) < 0.2 * 0.4 / np.sqrt(9000 / 4)


def test_levels_are_encoded_alike_with_and_without_the_check():
    answers = np.column_stack([np.resize(x, 60) for x in ([1, 2, 5, np.nan], [3, 7], [0, 1, 1], [-2, 0, 9, 9, 4])])
    encoder, raw = GoM(2, device="cpu").fit(answers).fitted.items, torch.from_numpy(answers)
    torch.testing.assert_close(encoder(raw, torch.float32, False), encoder(raw, torch.float32), equal_nan=True)
