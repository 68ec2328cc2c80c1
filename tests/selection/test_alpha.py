import numpy as np
import pytest
import reference
from samples import arrays, encoded, timss
from scipy import sparse

from torchgom import GoM, metrics, simulate
from torchgom.families.folds import EntryFold
from torchgom.selection.alpha import best_alpha, smooth


def masks(responses, covariates, n_folds=5, seed=0):
    """For each fold, the held-out entries of the responses and of the covariates."""
    data = encoded(responses, covariates).data
    return [
        [
            EntryFold.several(part, [index], n_folds, seed, 1 + at)[0].kept(slice(None)).numpy() == 0
            for at, part in enumerate(data.parts)
        ]
        for index in range(n_folds)
    ]


@pytest.mark.parametrize("fractional", [False, True])
def test_the_sweep_agrees_with_the_dense_reference(fractional):
    responses, covariates = arrays(150, 30, 12, 3)
    responses = 0.1 + 0.7 * responses if fractional else responses
    alphas, scaled = [0, 0.3, 2], reference.standardized(covariates)
    wanted = np.zeros((4, 3))
    for fold, (held, held_covariates) in enumerate(masks(responses, covariates, 4, seed=5)):
        for at, alpha in enumerate(alphas):
            memberships, probs, *_ = reference.fit(responses * ~held / 0.75, scaled * ~held_covariates / 0.75, 3, alpha)
            wanted[fold, at] = np.abs(responses - memberships @ probs.T)[held].mean()
    model = GoM(3, alphas, n_folds=4, seed=5).fit(responses, covariates)
    np.testing.assert_allclose(model.cv_.mae, wanted, atol=1e-5)
    assert model.cv_.alphas.tolist() == alphas
    assert model.alpha_ == alphas[wanted.mean(0).argmin()]
    reference.assert_same_fit(model, GoM(3, model.alpha_).fit(responses, covariates))


@pytest.mark.parametrize("n_folds", [2, 5, 7])
def test_folds_split_the_answers_evenly_and_keep_indicators_together(n_folds):
    held = np.array([fold[0] for fold in masks(*arrays(2000, 40, 3, 3, n_levels=3), n_folds)])
    assert (held.sum(0) == 1).all()
    assert (held[..., ::3] == held[..., 1::3]).all()
    assert (held[..., ::3] == held[..., 2::3]).all()
    np.testing.assert_allclose(held.mean(1), 1 / n_folds, atol=0.05)
    assert np.abs(np.corrcoef(held[0, :, ::3].T) - np.eye(40)).max() < 0.12


def test_the_automatic_grid_surrounds_the_ratio_of_the_noise_variances():
    data = simulate(600, 40, 12, 3, noise=2)
    model = GoM(3, standardize=False, distill=False).fit(data.responses, data.covariates)
    cv, probs = model.cv_, data.memberships @ data.item_probs.T
    assert cv.mae.shape == cv.score.shape == (5, 14)
    assert cv.alphas[0] == 0
    assert cv.alphas.diff().min() > 0
    assert model.alpha_ == cv.alphas[cv.smoothed_score.argmin()]
    assert float(cv.alphas[1]) * 32 == pytest.approx(float((probs * (1 - probs)).mean()) / 2**2, rel=0.15)


def test_timss_alpha_is_near_the_papers(real_data):
    for seed in range(3):
        model = GoM(3, seed=seed).fit(*timss(real_data))
        mean = model.cv_.mae.mean(0)
        assert 0.2 <= model.alpha_ <= 0.7
        assert mean[model.cv_.alphas == model.alpha_] < mean[0]


@pytest.mark.filterwarnings("ignore:.*identifiable")
@pytest.mark.parametrize("noise", [0.5, 2, 50])
def test_the_chosen_alpha_is_nearly_the_best_in_hindsight(noise):
    chosen, best = 0, 0
    for seed in range(4):
        data = simulate(noise=noise, seed=seed)
        errors = [
            metrics.mae(GoM(3, alpha).fit(data.responses, data.covariates).memberships_, data.memberships)
            for alpha in ["auto", 0, *np.geomspace(0.03, 10, 8)]
        ]
        chosen, best = chosen + errors[0], best + min(errors[1:])
    assert chosen < 1.1 * best


def test_noise_covariates_do_not_win_by_washing_out_a_short_test():
    for seed in range(3):
        model = GoM(3).fit(*arrays(200, 20, 10, 3, noise=100, seed=seed))
        assert model.alpha_ < 0.3


def test_a_false_dip_before_a_cliff_does_not_beat_zero():
    alphas = [0, *np.geomspace(0.01, 100, 20).tolist()]
    errors = np.array([[0.399] + [0.4] * 15 + [0.6] * 5])
    assert min(smooth(alphas, errors)) < 0.399
    assert best_alpha(alphas, errors) == 0


def test_a_linear_grid_is_searched_as_given_and_smoothed_on_its_own_scale():
    from skmisc.loess import loess

    alphas = np.linspace(0, 2, 11)
    model = GoM(3, alphas).fit(*arrays(200, 30, 10, 3))
    fit = loess(alphas, model.cv_.mae.mean(0).numpy(), span=0.75, degree=2)
    fit.fit()
    np.testing.assert_array_equal(model.cv_.alphas, alphas)
    np.testing.assert_allclose(model.cv_.smoothed, fit.outputs.fitted_values, atol=1e-9)


def test_sparse_responses_give_the_dense_curve():
    responses, covariates = arrays(300, 280, 8, 3)
    dense, thin = (GoM(3, [0, 0.5, 4]).fit(given, covariates) for given in (responses, sparse.csr_array(responses)))
    np.testing.assert_allclose(thin.cv_.mae, dense.cv_.mae, atol=1e-5)


@pytest.mark.parametrize("shape", [(200, 30, 1, 3), (200, 30, 3, 3), (200, 2, 10, 3), (40, 300, 10, 3)])
def test_the_range_survives_narrow_matrices(shape):
    cv = GoM(3).fit(*arrays(*shape)).cv_
    assert cv.mae.isfinite().all()
    assert 1e-5 < cv.alphas[1] < cv.alphas[-1] < 1e5


def test_the_seed_sets_the_folds():
    first, second = (GoM(3, [0, 1], seed=seed).fit(*arrays(100, 20, 5, 3)).cv_.mae for seed in (0, 1))
    assert (first != second).all()


def test_the_refinement_starts_from_a_rough_search_and_loses_nothing_by_it():
    data = simulate(400, 40, 20, 3, noise=1.0)
    searched = GoM(3).fit(data.responses, data.covariates)
    rough, careful = (GoM(3, a, method="bayes").fit(data.responses, data.covariates) for a in ("auto", searched.alpha_))
    assert rough.cv_.mae.shape == (5, 4)
    assert metrics.mae(rough.memberships_, careful.memberships_) < 0.005
