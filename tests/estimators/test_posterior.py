"""Any subject's posterior, as a distribution."""

import warnings

import pytest
import torch
from designs import genotypes
from samples import of_family
from torch.distributions import Dirichlet, Distribution

from torchgom import GoM, GoMWarning, InputError, simulate
from torchgom.estimators.bayes.distribution import MembershipPosterior
from torchgom.families import FAMILIES
from torchgom.metrics import align

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def matching(concentration):
    mean = concentration / concentration.sum()
    return MembershipPosterior(mean, (mean.diag() - mean.outer(mean)) / (concentration.sum() + 1))


def test_a_dirichlets_moments_give_back_the_dirichlet():
    concentration = torch.tensor([0.2, 5, 1, 0.5]).double()
    own, dirichlet = matching(concentration), Dirichlet(concentration)
    points = dirichlet.sample((50,))
    torch.testing.assert_close(own.log_prob(points), dirichlet.log_prob(points))
    mean_logs = concentration.digamma() - concentration.sum().digamma()
    torch.testing.assert_close(own.sample((40_000,)).log().mean(0), mean_logs, atol=0.08, rtol=0)
    assert own.log_prob(torch.tensor([[0.5, 0.5, 0.5, 0.5], [-0.1, 0.5, 0.3, 0.3]])).tolist() == [-torch.inf] * 2


def test_draws_have_a_covariance_that_no_dirichlet_has_and_the_density_is_theirs():
    mean, across, along = torch.tensor([[0.3, 0.4, 0.3], [0.02, -0.01, -0.01], [0, 0.1, -0.1]]).double()
    own = MembershipPosterior(mean, across.outer(across) + along.outer(along))
    draws, uniform = own.sample((100_000,)), Dirichlet(torch.ones_like(mean))
    torch.testing.assert_close(draws.mean(0), mean, atol=1e-3, rtol=0)
    torch.testing.assert_close(draws.T.cov(), own.covariance_matrix, atol=3e-5, rtol=0.02)
    points = uniform.sample((200_000,))
    weights = (own.log_prob(points) - uniform.log_prob(points)).exp()
    assert float(weights.mean()) == pytest.approx(1, abs=0.02)
    torch.testing.assert_close(points.T.cov(aweights=weights), draws.T.cov(), atol=1e-4, rtol=0.03)


def test_the_gradients_of_draws_are_those_of_their_moments():
    concentration = torch.tensor([0.7, 2, 1.5]).double().requires_grad_()
    own = matching(concentration)
    wanted, found = (
        torch.autograd.grad(x[1], concentration, retain_graph=True)[0]
        for x in (own.variance + own.mean**2, own.rsample((100_000,)).square().mean(0))
    )
    torch.testing.assert_close(found, wanted, atol=0, rtol=0.03)


@pytest.mark.parametrize("concentration", [[1e-3, 1e-4, 1e-3], [1e-3, 1e7, 1e-3], [1e6, 1e6, 1e6]])
def test_extreme_posteriors_give_finite_draws_densities_and_gradients(concentration):
    concentration = torch.tensor(concentration, requires_grad=True)
    own = matching(concentration).expand((2, 5))
    draws = own.rsample((100,))
    assert draws.shape == (100, 2, 5, 3)
    assert own.support.check(draws).all()
    assert own.log_prob(draws).isfinite().all()
    assert torch.autograd.grad(draws[..., 0].sum(), concentration)[0].isfinite().all()


@pytest.mark.parametrize("width", [20, 100])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: f"{family.name}-{family.link}")
def test_new_subjects_intervals_cover(family, width):
    responses, covariates, truth = of_family(family, 900, width)
    model = GoM(3, 0.3, family=family.name, link=family.link, method="bayes").fit(responses[:500], covariates[:500])
    posterior, order = model.posterior(responses[500:], covariates[500:]), align(model.memberships_, truth[:500])
    torch.testing.assert_close(posterior.mean, model(responses[500:], covariates[500:]))
    for ends in (
        posterior.interval(0.9),
        posterior.sample((200,)).quantile(torch.tensor([0.05, 0.95]).double(), dim=0),
    ):
        lower, upper = (end[:, order].numpy() for end in ends)
        assert 0.83 < ((lower <= truth[500:]) & (truth[500:] <= upper)).mean() < 0.95


def test_a_fit_that_is_mostly_noise_warns_of_new_subjects_intervals():
    weak, strong = (genotypes(60, 3000, 2, drift).responses for drift in (0.02, 0.3))
    noisy, sound = (GoM(2, family="dosage", method="bayes").fit(x) for x in (weak, strong))
    with pytest.warns(GoMWarning, match="new subjects included"):
        noisy.posterior(weak[:2])
    with warnings.catch_warnings(action="error"):
        sound.posterior(strong[:2])


def test_a_fitted_subject_gets_its_own_interval_and_an_unknown_one_the_prior():
    data = simulate(200, 15, 3, missing=0.1, dtype=torch.float64)
    model = GoM(3, 0.3, method="bayes").fit(data.responses, data.covariates)
    tracked = data.covariates.view(4, 50, 3).clone().requires_grad_()
    posterior = model.posterior(data.responses.view(4, 50, 15), tracked)
    assert isinstance(posterior, Distribution)
    assert (posterior.batch_shape, posterior.event_shape) == ((4, 50), (3,))
    torch.testing.assert_close([x.view(200, 3) for x in posterior.interval(0.8)], list(model.membership_intervals(0.8)))
    (gradient,) = torch.autograd.grad(posterior.rsample((3,))[..., 0].sum(), tracked)
    assert gradient.isfinite().all()
    assert gradient.any()

    prior, unknown = Dirichlet(model.fitted.state["concentration"]), model.posterior(None, torch.full((3,), torch.nan))
    torch.testing.assert_close(unknown.mean.double(), prior.mean, atol=0.01, rtol=0)
    torch.testing.assert_close(unknown.variance.double(), prior.variance, atol=0, rtol=0.15)
    with pytest.raises(InputError, match="level must be"):
        unknown.interval(90)
    with pytest.raises(InputError, match="must end in the 3 memberships"):
        unknown.log_prob(torch.ones(2) / 2)
