"""Data on which a fit could mislead. Each gets the right answer, or a warning that names the cause."""

import numpy as np
import pytest
import torch
from designs import counts, genotypes, graded
from samples import arrays
from scipy import sparse

from torchgom import GoM, GoMWarning, metrics, simulate
from torchgom.selection.diagnostics import supported_profiles


def test_a_vertex_on_one_odd_respondent_is_found_by_both_checks():
    rng = np.random.default_rng(0)
    latent = rng.normal(0, 8, (6000, 1)) + rng.logistic(size=(6000, 7))
    responses = (latent > np.array([0.8, 1, 0.6, 1.2, -6, -9, -6.6])).astype(float)
    responses[:2] = [[1, 1, 1, 1, 0, 0, 0], [1, 0, 1, 0, 0, 1, 0]]  # they refuse what nearly all accept
    with pytest.warns(GoMWarning) as caught:
        model = GoM(3).fit(responses)
    (misfit,) = (str(x.message) for x in caught if "does not give back" in str(x.message))
    fitted = (model.memberships_ @ model.item_probs_.T).mean(0).numpy()
    item = int(misfit.split("'item_")[1][0]) - 1
    assert f"mean of {fitted[item]:.3g} for 'item_{item + 1}', where {responses[:, item].mean():.3g} was" in misfit
    assert any("rest on a few odd subjects" in str(x.message) for x in caught)


@pytest.mark.parametrize("design", [(200, 20, 10, 3), (500, 50, 25, 3), (200, 20, 10, 8), (1000, 100, 50, 8)])
def test_those_checks_are_quiet_on_the_papers_designs(design, recwarn):
    for seed in range(3):
        GoM(design[3], 1.0, standardize=False).fit(*arrays(*design, seed=seed))
    assert [x for x in recwarn if "give back" in str(x.message) or "odd subjects" in str(x.message)] == []


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_one_wild_count_takes_no_profile(convert):
    sample = counts(300, 300, 3, 300)
    clean = GoM(3, family="counts", method="bayes").fit(sample.responses)
    sample.responses[5, 7] = 20_000
    with pytest.warns(GoMWarning, match="Row 5 has a count of 20,000 in column 7"):
        model = GoM(3, family="counts", method="bayes").fit(convert(sample.responses))
    assert sample.error(model.memberships_) < 1.1 * sample.error(clean.memberships_)


@pytest.mark.filterwarnings("error")
def test_a_deep_row_of_ordinary_counts_is_kept():
    sample = counts(100, 300, 3, 300)
    sample.responses[5] = np.random.default_rng(0).poisson(50_000 * sample.item_probs @ sample.memberships[5])
    assert GoM(3, family="counts").fit(sample.responses).diagnostics()["warnings"] == []


@pytest.mark.parametrize(("missing", "dtype"), [(0, np.int8), (0.1, np.float64)])
def test_which_allele_is_counted_changes_nothing(missing, dtype):
    sample = genotypes(100, 600, missing=missing)
    flipped = np.where(np.arange(600) % 2, 2 - sample.responses, sample.responses)
    first, second = (
        GoM(3, family="dosage").fit(x.astype(dtype), sample.covariates) for x in (sample.responses, flipped)
    )
    assert first.alpha_ == second.alpha_
    np.testing.assert_allclose(first.memberships_, second.memberships_, atol=1e-3)
    np.testing.assert_allclose(first.item_probs_[1::2], 1 - second.item_probs_[1::2], atol=1e-3)
    scores = first.transform(sample.responses, sample.covariates), second.transform(flipped, sample.covariates)
    np.testing.assert_allclose(*scores, atol=1e-3)


def test_reversing_items_leaves_a_logit_fit_as_it_was():
    responses = graded(300, 12).responses.double()
    reversed_ = torch.where(torch.arange(12) % 2 > 0, 4 - responses, responses)
    first, second = (GoM(3, method="bayes", link="logit").fit(x).memberships_ for x in (responses, reversed_))
    assert metrics.two_to_infinity(first, second) < 1e-3


@pytest.mark.parametrize("n", [4, 8])
def test_bayes_says_when_the_subjects_are_too_few(n):
    with pytest.warns(GoMWarning, match=f"too few subjects: {n} cannot teach it 3 profiles"):
        GoM(3, method="bayes").fit(simulate(n, 50, 0, 3).responses)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("concentration", [0.3, 1.0])
def test_intervals_for_deep_counts_cover(concentration):
    sample = counts(400, 200, 3, 20_000, concentration=concentration)
    model = GoM(3, family="counts", method="bayes").fit(sample.responses)
    lower, upper = (end[:, sample.order(model.memberships_)].numpy() for end in model.membership_intervals())
    assert ((lower <= sample.memberships) & (sample.memberships <= upper)).mean() > 0.8


def test_intervals_for_overdispersed_counts_are_widened_with_a_warning():
    values = counts(200, 100, 3, 300).responses
    plain, tripled = (GoM(3, family="counts", method="bayes").fit(x) for x in (values, 3 * values))
    with pytest.warns(GoMWarning, match=r"vary (2\.[789]|3\.[012]) times as much"):
        widths = [
            float((upper - lower).mean()) for lower, upper in (x.membership_intervals() for x in (plain, tripled))
        ]
    assert widths[1] == pytest.approx(widths[0], rel=0.15)


@pytest.mark.parametrize("method", ["bayes", "jml"])
def test_the_pure_subjects_are_those_of_the_refined_fit(method):
    model = GoM(3, method=method).fit(simulate(200, 20, 0, 3).responses)
    assert torch.equal(model.memberships_[model.pure_subjects_].diagonal(), model.memberships_.amax(0))


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_the_edge_of_the_default_grid_is_noticed():
    models = [GoM(8).fit(*arrays(500, 50, 25, 8, seed=seed)) for seed in range(4)]
    at_edge = [model.alpha_ == float(model.cv_.alphas.max()) for model in models]
    assert [model.diagnostics()["alpha_at_edge"] for model in models] == at_edge
    assert any(at_edge)


def test_weak_structure_behind_a_cliff_is_not_taken_for_noise():
    strong, weak = [400.0, 200, 150, 120, 100], list(np.geomspace(30, 3, 26))
    assert supported_profiles(strong + weak, 1.0, False, 1e-7) == 30
    assert supported_profiles(strong + list(np.geomspace(3.5, 3, 26)), 1.0, False, 1e-7) == 5


def test_bayes_gives_no_verdict_on_k_from_its_start():
    with pytest.warns(GoMWarning, match=r"in its spectral start, only 3 .* n_profiles=\[3, 4, 6\]") as caught:
        GoM(6, family="counts", method="bayes").fit(counts(200, 100, 3, 300).responses)
    assert not any("The data support" in str(x.message) for x in caught)
