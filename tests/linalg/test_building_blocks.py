import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchgom import InputError, hetero_pca, project_to_simplex, successive_projection
from torchgom.encoding.observations import Groups
from torchgom.linalg.kmeans import kmeans
from torchgom.linalg.matrix import symmetric_inverse
from torchgom.linalg.subjects import Subjects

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


def test_a_batch_of_k_means_is_each_on_its_own_and_its_centres_are_their_points_means():
    rng = np.random.default_rng(0)
    corners = rng.normal(size=(2, 3, 6))
    points = torch.from_numpy(corners.repeat(30, 2) + 1e-3 * rng.normal(size=(2, 3, 180)))
    points[1] = torch.from_numpy(corners[1].repeat(30, 1))  # too few different points for the centres
    subjects = Subjects(180, torch.device("cpu")).times(torch.from_numpy(rng.uniform(0.5, 2, 180)))
    centres, mass = kmeans(points, subjects, 12)
    assert (mass > 0).sum(1).tolist() == [12, 6]
    for own, found, weight in zip(points, centres, mass, strict=True):
        torch.testing.assert_close(kmeans(own[None], subjects, 12)[0][0], found)
        torch.testing.assert_close(weight @ found, own @ subjects.weights)
        assert torch.cdist(own.T, found[weight > 0]).amin(1).max() < 0.01


@pytest.mark.parametrize(("count", "size"), [(3, 4), (2000, 1), (400, 11), (700, 29)])
def test_symmetric_inverses_are_lapacks(count, size):
    roots = torch.from_numpy(np.random.default_rng(0).normal(size=(count, size, size + 3)))
    with torch.no_grad():
        torch.testing.assert_close(symmetric_inverse(roots @ roots.mT), torch.linalg.inv(roots @ roots.mT))


@given(st.lists(st.integers(1, 9), min_size=1, max_size=6))
def test_a_variables_columns_are_summed_and_its_gap_stays_its_own(sizes):
    index = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    groups, values = Groups(index, len(sizes), sizes.count(1), max(sizes)), torch.randn(4, len(index)).double()
    values[0, index == len(sizes) // 2] = torch.nan
    wanted = torch.stack([part.sum(1) for part in values.split(sizes, 1)], 1)
    torch.testing.assert_close(groups.sum(values), wanted, equal_nan=True)
    assert torch.equal(groups.sizes(), torch.tensor(sizes)[index])
