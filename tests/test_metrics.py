import numpy as np
import pytest
import torch

from torchgom import InputError, metrics, simulate


def test_metrics_match_profiles_first():
    truth = simulate(50, 5, 0, 12).memberships
    shuffle = torch.tensor(np.random.default_rng(0).permutation(12))
    estimate = truth[:, shuffle].clone()
    assert torch.equal(estimate[:, metrics.align(estimate, truth)], truth)
    estimate[20, :2] += torch.tensor([0.03, -0.04])
    assert metrics.mae(estimate, truth) == pytest.approx(0.07 / 600, rel=1e-4)
    assert metrics.two_to_infinity(estimate.numpy(), truth.tolist()) == pytest.approx(0.05, rel=1e-4)
    assert metrics.mae(estimate, truth, match=False) > 0.01


def test_unequal_shapes_are_refused():
    with pytest.raises(InputError, match="must be"):
        metrics.mae(torch.ones(4, 2), torch.ones(4, 3))
