import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchgom import InputError, hetero_pca, project_to_simplex, successive_projection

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


@pytest.mark.parametrize(
    "call",
    [
        lambda: hetero_pca(torch.ones(5, 3), 4),
        lambda: hetero_pca(torch.full((5, 3), torch.nan), 1),
        lambda: successive_projection(torch.ones(2, 3)),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(InputError, match="must be"):
        call()
