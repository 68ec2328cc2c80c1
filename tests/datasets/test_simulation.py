import pytest
import torch

from torchgom import InputError, simulate


def test_the_simulator_draws_from_the_papers_model():
    data = simulate(20_000, 6, 40, 3, noise=2, heteroskedasticity=4, dtype=torch.float64)
    assert torch.equal(data.memberships[:3], torch.eye(3).double())
    torch.testing.assert_close(
        torch.linalg.lstsq(data.memberships, data.responses).solution.T, data.item_probs, atol=0.05, rtol=0
    )
    variances = (data.covariates - data.memberships @ data.covariate_means.T).square().mean(1)
    assert variances.mean() == pytest.approx(4, rel=0.02)
    assert variances.median() == pytest.approx(4 * 5 * 0.5**4, rel=0.1)
    assert torch.equal(simulate(seed=3).responses, simulate(seed=3).responses)


def test_fewer_subjects_than_profiles_are_refused():
    with pytest.raises(InputError, match="must be"):
        simulate(2, 5, 5, 3)
