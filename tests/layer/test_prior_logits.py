"""A prior that an encoder tilts: the likelihood, the posterior and the predictions, on a model and on its layer."""

import copy
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch
from designs import counts, genotypes
from launches import Waits
from layer_cases import awkward, fitted
from samples import of_family
from scipy import sparse
from test_devices import RejectMeta
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import torchgom
from torchgom import GoM, InputError, MembershipLayer
from torchgom.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
close = partial(torch.testing.assert_close, atol=1e-6, rtol=1e-6)
BY_QUADRATURE = {f"{family.name}-{family.link}": family for family in FAMILIES}
BY_EP = {"deep counts": "counts", "many markers": "dosage"}
each_case = pytest.mark.parametrize("case", [*BY_QUADRATURE, *BY_EP])


@cache
def fit(case):
    """A model, and eight subjects' responses, covariates and logits, all in float64."""
    if case in BY_EP:
        data = counts(150, 60, depth=300) if case == "deep counts" else genotypes(120, 400)
        responses, covariates = (
            data.responses,
            data.covariates + np.random.default_rng(0).normal(size=(len(data.responses), 4)),
        )
        model = GoM(3, 0.3, family=BY_EP[case], method="bayes")
    else:
        family = BY_QUADRATURE[case]
        (responses, covariates, _), model = (
            of_family(family),
            GoM(3, 0.3, family=family.name, link=family.link, method="bayes"),
        )
    model.fit(responses, covariates)
    assert model.fitted.choices["quadrature"] == (case not in BY_EP)
    logits = 3 * torch.randn(8, 3, generator=torch.Generator().manual_seed(0)).double()
    return model, torch.tensor(responses[:8]), torch.tensor(covariates[:8]), logits


def trained(model, size=0.3):
    layer, generator = MembershipLayer(model), torch.Generator().manual_seed(0)
    for parameter in layer.parameters():
        parameter.data = size * torch.randn(parameter.shape, generator=generator).to(parameter)
    return layer


def by_monte_carlo(model, responses, logits):
    """The log integral, but for the base measure, and the posterior mean: from the likelihood's plain density."""
    likelihood = model.fitted.estimator.likelihood(model.fitted.parameters)
    points = torch.tensor(np.random.default_rng(0).dirichlet(model.fitted.state["concentration"], 20_000))
    points = torch.cat([points, torch.eye(3).repeat(20_000 // len(model.memberships_), 1)])  # its pure subjects
    values = likelihood.values(model.scorer.without_covariates(responses).responses)
    natural = likelihood.natural_parameters(points @ likelihood.coefficients.T)
    prior = logits @ points.T
    joint = prior + sum(x @ y.T for x, y in zip(likelihood.statistics(values), natural, strict=True))
    return joint.logsumexp(1) - prior.logsumexp(1), joint.softmax(1) @ points


@each_case
def test_logits_multiply_the_prior_density(case):
    model, responses, covariates, logits = fit(case)
    unknown = covariates * torch.nan
    (tilted, mean), (plain, _) = (by_monte_carlo(model, responses, x) for x in (logits, 0 * logits))
    gain = model.log_prob(responses, unknown, prior_logits=logits) - model.log_prob(responses, unknown)
    assert (tilted - plain).abs().max() > 0.5
    close(gain, tilted - plain, atol=0.12)
    close(model(responses, unknown, logits), mean, atol=0.025)
    nothing = responses * (torch.nan if model.fitted.family.display.can_have_gaps else 0)
    close(model(None, unknown, logits), by_monte_carlo(model, nothing, logits)[1], atol=0.02)


@each_case
@pytest.mark.parametrize("mask", [-1e4, -1e9, torch.finfo(torch.float32).min])
def test_logits_meant_as_a_mask_are_cut_off_with_a_warning_and_keep_their_digits(case, mask):
    model, responses, covariates, logits = fit(case)
    given = responses.float(), covariates.float()
    masked, cut_off = logits.float(), logits.clone()
    masked[:, 2], cut_off[:, 2] = mask, logits[:, :2].amax(1) - 1000
    for call in (model, model.log_prob):
        with pytest.warns(torchgom.GoMWarning, match="differ by more than 1000.*no mask"):
            found = call(*given, prior_logits=masked)
        close(found.double(), call(responses, covariates, prior_logits=cut_off), atol=2e-3, rtol=1e-4)


def test_no_responses_are_all_gaps_where_there_are_no_covariates_either():
    data, logits = genotypes(120, 400), fit("many markers")[3]
    model = GoM(3, family="dosage", method="bayes").fit(data.responses)
    for call in (model, model.predict_proba, trained(model).predict_proba):
        close(call(None, prior_logits=logits), call(torch.full((8, 400), torch.nan), prior_logits=logits))
    close(*(model.posterior(x, prior_logits=logits[0]).variance for x in (None, torch.full((400,), torch.nan))))


@each_case
def test_equal_logits_change_nothing_and_a_new_layer_is_its_model(case):
    model, responses, covariates, logits = fit(case)
    layer = MembershipLayer(model)
    for call in ("__call__", "log_prob", "predict_proba"):
        of_model, of_layer = (partial(getattr(module, call), responses, covariates) for module in (model, layer))
        close(of_model(prior_logits=torch.full((3,), 7.0)), of_model())
        close(of_model(prior_logits=logits + 100), of_model(prior_logits=logits))
        close(of_layer(), of_model())
        close(of_layer(prior_logits=logits), of_model(prior_logits=logits))
    close(layer.predict_proba(None, covariates), model.predict_proba(None, covariates))
    close(*(x.posterior(responses, covariates, prior_logits=logits).variance for x in (layer, model)))


@each_case
def test_the_loss_passes_gradcheck_in_the_logits_the_covariates_and_the_profiles(case):
    model, responses, covariates, logits = fit(case)
    layer, given = trained(model, 0.1), [x.clone().requires_grad_() for x in (covariates, logits)]

    def log_prob(covariates, logits, _):
        return layer.log_prob(responses, covariates, prior_logits=logits)

    assert gradcheck(log_prob, (*given, layer.item_shift), fast_mode=True, atol=1e-3)
    with Waits() as waits:
        log_prob(*given, None).sum().backward()
    assert waits.calls == ["tolist"]
    assert layer.item_shift.grad.any()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


@pytest.mark.parametrize("case", ["categorical-identity", "categorical-logit"])
def test_the_training_path_has_the_plain_paths_value_and_derivatives(case):
    model, responses, covariates, logits = fit(case)
    layer, tracked = trained(model), logits.clone().requires_grad_()

    def log_prob(logits, responses=responses, covariates=covariates):
        return layer.log_prob(responses, covariates, prior_logits=logits)

    with torch.no_grad():
        close(torch.enable_grad()(log_prob)(tracked), log_prob(logits))
    (gradient,) = torch.autograd.grad(log_prob(tracked).sum(), tracked)
    close(torch.vmap(torch.func.grad(log_prob))(logits, responses, covariates), gradient)
    assert gradgradcheck(lambda x, _: log_prob(x), (tracked, layer.item_shift), fast_mode=True)


def test_fractional_responses_get_their_gradient():
    data = torchgom.simulate(200, 10, 0, dtype=torch.float64)
    for link in ("identity", "logit"):
        model = GoM(3, method="bayes", link=link).fit(data.responses)
        given = (0.2 + 0.6 * data.responses[:4]).requires_grad_(), data.memberships[:4].clone().requires_grad_()
        assert gradcheck(lambda y, x, model=model: model.log_prob(y, prior_logits=x), given, fast_mode=True)


@each_case
def test_a_trained_layer_is_the_model_with_its_profiles(case):
    model, responses, covariates, logits = fit(case)
    layer, twin = trained(model), copy.deepcopy(model)
    layer.weight.data.zero_(), layer.bias.data.zero_()
    twin.item_probs_ = layer.item_probs
    assert not torch.allclose(twin.item_probs_, model.item_probs_, rtol=0.05)
    for call in ("__call__", "log_prob", "predict_proba"):
        close(*(getattr(x, call)(responses, covariates, prior_logits=logits) for x in (layer, twin)), atol=1e-4)


def test_the_outputs_keep_their_logits_and_profiles_in_any_order():
    model, responses, covariates, logits = fit("categorical-logit")
    layer, other, order = trained(model), trained(model), torch.tensor([2, 0, 1])
    state = layer.state_dict()
    moved = {
        "weight": state["weight"][order],
        "bias": state["bias"][order],
        "item_shift": state["item_shift"][:, order],
    }
    other.load_state_dict(state | moved | {"_order": order})
    given, turned = {"prior_logits": logits}, {"prior_logits": logits[:, order]}
    close(other(responses, covariates, **turned), layer(responses, covariates, **given)[:, order])
    for call in ("log_prob", "predict_proba"):
        close(
            getattr(other, call)(responses, covariates, **turned), getattr(layer, call)(responses, covariates, **given)
        )
    posterior = other.posterior(responses, covariates, **turned)
    close(posterior.variance, layer.posterior(responses, covariates, **given).variance[:, order])
    close(posterior.mean, other(responses, covariates, **turned))


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_an_encoder_learns_what_no_linear_covariate_says_and_no_profile_dies(link):
    """The input is the memberships' coordinates with random signs."""
    torch.manual_seed(0)
    data = torchgom.simulate(900, 20, 0, concentration=0.3, missing=0.1)
    inputs, old, new = data.memberships * torch.randn(900, 3).sign(), slice(600), slice(600, None)
    layer = MembershipLayer(GoM(3, method="bayes", link=link).fit(data.responses[old]))
    encoder = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 3))
    optimizer = torch.optim.Adam([*encoder.parameters(), *layer.parameters()], lr=0.03)
    for rows in torch.randint(600, (150, 128)):
        optimizer.zero_grad()
        layer.log_prob(data.responses[rows], prior_logits=encoder(inputs[rows])).mean().neg().backward()
        optimizer.step()
    logits, truth = encoder(inputs[new]), data.memberships[new] @ data.item_probs.T
    error = (layer.predict_proba(None, prior_logits=logits) - truth).square().mean()
    assert error < 0.15 * truth.var(0).mean()
    assert layer(None, prior_logits=logits).mean(0).min() > 0.25


def test_the_loss_compiles_ignores_autocast_and_names_its_devices():
    model, *given = fit("categorical-logit")
    layer, (responses, covariates, logits) = trained(model).float(), (x.float() for x in given)

    def gradients(loss, logits=logits):
        tracked = logits.clone().requires_grad_()
        return torch.autograd.grad(loss(tracked), [tracked, layer.item_shift])

    def loss(logits):
        return -layer.log_prob(responses, covariates, prior_logits=logits).mean()

    close(gradients(torch.compile(loss, fullgraph=True, backend="aot_eager")), gradients(loss), atol=1e-5)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        rounded = loss(logits.bfloat16())
    assert rounded == loss(logits.bfloat16().float())
    with torch.device("meta"), RejectMeta():
        gradients(loss)
        layer.predict_proba(None, covariates, prior_logits=logits.numpy())
        posterior = layer.posterior(responses, covariates, prior_logits=logits)
        assert posterior.log_prob(posterior.rsample()).isfinite().all()


def test_sparse_counts_train_as_dense_ones_do():
    model, responses, covariates, logits = fit("deep counts")
    layer, responses = trained(model, 0.1), torch.cat([responses[:6], 2 * torch.eye(2, 60)])
    found = []
    for given in (responses, responses.to_sparse_csr(), sparse.csr_array(responses.numpy())):
        tracked = logits.clone().requires_grad_()
        logs = layer.log_prob(given, covariates, prior_logits=tracked)
        found.append([logs, *torch.autograd.grad(logs.sum(), [tracked, layer.item_shift])])
        with torch.no_grad():
            close(layer.log_prob(given, covariates, prior_logits=logits), logs)
            close(layer(given, covariates, logits), layer(responses, covariates, logits))
    close(found[1:], found[:1] * 2)


@pytest.mark.parametrize("method", ["spectral", "bayes", "jml"])
def test_predictions_are_differentiable_on_request_and_take_no_responses(method):
    model, (responses, covariates) = fitted(method).double(), (x[1:].double() for x in awkward(9))
    wanted, tracked = model.predict_proba(responses, covariates), covariates.clone().requires_grad_()
    assert not wanted.requires_grad
    close(model.predict_proba(responses, tracked), wanted)
    assert gradcheck(partial(model.predict_proba, responses), tracked, fast_mode=True)
    with torch.no_grad():
        assert not model.predict_proba(responses, tracked).requires_grad
    close(MembershipLayer(model).predict_proba(responses, covariates), wanted)
    assert trained(model).predict_proba(responses, covariates)[:, 8:].view(8, 8, 3).sum(2).sub(1).abs().max() < 1e-9

    covariates = covariates[2:]
    for call in (model, model.predict_proba):
        alone = call(responses[2:] * torch.nan, covariates)
        for given in (covariates, covariates.numpy(), pd.DataFrame(covariates.numpy()), covariates.tolist()):
            close(call(None, given), alone)
        close(call(None, covariates.view(2, 3, -1)), alone.view(2, 3, -1))


def test_logits_follow_their_subjects_through_batches_and_leading_dimensions(monkeypatch):
    model, responses, covariates, logits = fit("categorical-identity")
    wanted = model.predict_proba(responses, covariates, prior_logits=logits.clone().requires_grad_())
    monkeypatch.setitem(torchgom._tuning.CELLS, "cpu", 16)
    close(model.predict_proba(responses.numpy(), covariates.numpy(), prior_logits=logits.numpy()), wanted)
    *cubes, own = (x.view(2, 4, -1) for x in (responses, covariates, logits))
    close(model.predict_proba(*cubes, prior_logits=own), wanted.view(2, 4, -1))
    close(
        model.log_prob(*cubes, prior_logits=own).flatten(), model.log_prob(responses, covariates, prior_logits=logits)
    )
    assert model.log_prob(responses[:0], covariates[:0], prior_logits=logits[:0].requires_grad_()).shape == (0,)


def test_mistakes_are_named():
    model, responses, covariates, logits = fit("categorical-identity")
    for module in (model, MembershipLayer(model)):
        for call in (module, module.log_prob, module.posterior, module.predict_proba):
            for wrong in (logits[:, :2], logits[:5], logits[None], logits[0, 0]):
                remedy = "the same subjects" if wrong.shape[-1:] == (3,) else "3 outputs"
                with pytest.raises(InputError, match=rf"prior_logits must have the shape \(8, 3\).*{remedy}"):
                    call(responses, covariates, prior_logits=wrong)
            for value in (torch.nan, -torch.inf):
                with pytest.raises(InputError, match="NaN or infinite"):
                    call(responses, covariates, prior_logits=logits.index_fill(0, torch.tensor([3]), value))
            with pytest.raises(InputError, match="the encoder's output tensor"):
                call(responses, covariates, prior_logits={"logits": logits})
        with pytest.raises(InputError, match="Pass covariates or prior_logits"):
            module.predict_proba(None)
        with pytest.raises(InputError, match="so it needs them. Mark gaps"):
            module.log_prob(None, covariates)
    with pytest.raises(InputError, match="pass them by name, as prior_logits"):
        GoM(3, method="bayes").fit(awkward(200)[0]).log_prob(awkward(8)[0], logits)
    for module in (fitted("spectral"), MembershipLayer(fitted("jml"))):
        for call in (module, module.log_prob, module.posterior, module.predict_proba):
            with pytest.raises(InputError, match='method="bayes"'):
                call(*awkward(8), prior_logits=logits)
