import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchgom import InputError, hetero_pca, metrics, project_to_simplex, simulate, successive_projection

SEEDS = st.integers(0, 10_000)


@given(SEEDS, st.integers(1, 14), st.sampled_from([0.1, 1, 1e6]))
def test_projection_matches_the_sorting_formula(seed, k, scale):
    points = np.random.default_rng(seed).normal(0, scale, (30, k))
    np.testing.assert_allclose(project_to_simplex(points), reference.simplex(points), atol=1e-9)
    np.testing.assert_allclose(project_to_simplex(points.T, dim=0).T, reference.simplex(points), atol=1e-9)


def test_projection_is_differentiable():
    points = torch.tensor(np.random.default_rng(0).normal(size=(5, 4)), requires_grad=True)
    assert torch.autograd.gradcheck(project_to_simplex, points)


@given(SEEDS, st.integers(2, 7), st.sampled_from([20, 5000]))
def test_vertex_search_matches_the_reference(seed, k, n):
    points = np.random.default_rng(seed).normal(size=(n, k))
    assert successive_projection(points).tolist() == reference.vertices(points)


@given(SEEDS, st.sampled_from([(150, 12), (30, 200), (60, 60)]), st.integers(1, 4))
def test_hetero_pca_matches_the_reference(seed, shape, k):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(shape[0], k)) @ rng.normal(size=(k, shape[1])) + rng.random((shape[0], 1)) * rng.normal(
        size=shape
    )
    gram = reference.hetero_pca(data, k)
    values, vectors, noise = (part.numpy() for part in hetero_pca(data, k))
    wanted_values, wanted = reference.top(gram, k)
    np.testing.assert_allclose(values, wanted_values, rtol=1e-8)
    np.testing.assert_allclose(vectors @ vectors.T, wanted @ wanted.T, atol=1e-7)
    np.testing.assert_allclose(noise, (data**2).sum(1) - gram.diagonal(), atol=1e-6)


def test_metrics_match_profiles_first():
    truth = simulate(50, 5, 0, 12).memberships
    shuffle = torch.tensor(np.random.default_rng(0).permutation(12))
    estimate = truth[:, shuffle].clone()
    assert torch.equal(estimate[:, metrics.align(estimate, truth)], truth)
    estimate[20, :2] += torch.tensor([0.03, -0.04])
    assert metrics.mae(estimate, truth) == pytest.approx(0.07 / 600, rel=1e-4)
    assert metrics.two_to_infinity(estimate.numpy(), truth.tolist()) == pytest.approx(0.05, rel=1e-4)
    assert metrics.mae(estimate, truth, match=False) > 0.01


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


@pytest.mark.parametrize(
    "call",
    [
        lambda: hetero_pca(torch.ones(5, 3), 4),
        lambda: hetero_pca(torch.full((5, 3), torch.nan), 1),
        lambda: successive_projection(torch.ones(2, 3)),
        lambda: metrics.mae(torch.ones(4, 2), torch.ones(4, 3)),
        lambda: simulate(2, 5, 5, 3),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(InputError, match="must be"):
        call()
