"""The trainable layer."""

import copy

import pandas as pd
import pytest
import safetensors.torch
import torch
from layer_cases import METHODS, awkward, close, fitted, quietly

import torchgom
from torchgom import GoM, InputError, MembershipLayer

pytestmark = pytest.mark.filterwarnings("ignore:.*no response and no covariate:torchgom.GoMWarning")


def loss_of(layer, responses, covariates):
    return layer.reconstruction_loss(responses, layer(responses, covariates))


def disturbed(method="spectral", size=0.3):
    layer, generator = MembershipLayer(fitted(method)), torch.Generator().manual_seed(0)
    for parameter in layer.parameters():
        parameter.data = size * torch.randn(parameter.shape, generator=generator)
    return layer


@pytest.mark.parametrize("method", METHODS)
def test_it_starts_at_the_model_and_guesses_for_a_blank_subject(method):
    model, data = fitted(method), awkward(12)
    layer = MembershipLayer(model)
    scores = layer(*data)
    close(scores[1:], model(*data)[1:], atol=1e-6)
    close(layer.item_probs, model.item_probs_, atol=1e-6)
    close(scores[0], torch.full((3,), 1 / 3), atol=0.2)
    layer.reconstruction_loss(data[0], scores).backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in layer.parameters())


@pytest.mark.parametrize("method", ["spectral", "bayes"])
@pytest.mark.parametrize("size", [1, 1e4])
def test_any_parameters_give_probabilities(method, size):
    layer, data = disturbed(method, size), awkward(50)
    scores, probs = layer(*data), layer.item_probs
    assert min(scores.min(), probs.min(), 1 - probs.max()) >= 0
    assert scores.all() == (method == "bayes")
    close(scores.sum(1), torch.ones(50))
    close(probs[8:].view(8, 3, 3).sum(1), torch.ones(8, 3))
    assert loss_of(layer, *data).isfinite()


def test_the_loss_is_the_mean_log_likelihood_of_the_answers_given():
    layer, (responses, covariates) = disturbed(), awkward(12)
    chances = layer(responses, covariates) @ layer.item_probs.T
    terms = []
    for row, item in responses.isfinite().nonzero().tolist():
        answer = int(responses[row, item])
        column = item if item < 8 else 8 + 3 * (item - 8) + answer - 1
        terms.append(chances[row, column] if answer else 1 - chances[row, column])
    close(loss_of(layer, responses, covariates), -torch.stack(terms).log().mean())
    close(loss_of(layer, responses.view(3, 4, -1), covariates.view(3, 4, -1)), loss_of(layer, responses, covariates))
    assert loss_of(layer, responses[:2], covariates[:2]) == loss_of(layer, responses[:0], covariates[:0]) == 0


def test_the_loss_passes_gradcheck():
    layer, (responses, covariates) = disturbed().double(), (part.double() for part in awkward(8))
    inputs = (covariates.requires_grad_(), *layer.parameters())
    assert torch.autograd.gradcheck(lambda *_: loss_of(layer, responses, covariates), inputs, fast_mode=True)


def test_training_lowers_the_loss_and_leaves_the_model_alone():
    model, data = fitted("spectral"), awkward(200)
    layer = MembershipLayer(model)
    optimizer, before = torch.optim.Adam(layer.parameters(), lr=0.02), loss_of(layer, *data)
    for _ in range(20):
        optimizer.zero_grad()
        loss_of(layer, *data).backward()
        optimizer.step()
    assert loss_of(layer, *data) < before - 0.01
    close(model(*data), fitted("spectral")(*data), atol=0)


def test_fine_tuning_a_bayes_layer_from_covariates_alone_leaves_no_zero_and_kills_no_profile():
    responses, covariates = awkward(200)
    layer = MembershipLayer(quietly(GoM(4, 0.5, method="bayes", link="logit").fit, responses, covariates))
    optimizer, before = torch.optim.Adam(layer.parameters(), lr=0.05), layer(None, covariates)
    loss = layer.reconstruction_loss(responses, before).detach()
    for _ in range(60):
        optimizer.zero_grad()
        layer.reconstruction_loss(responses, layer(None, covariates)).backward()
        optimizer.step()
    after = layer(None, covariates)
    assert layer.reconstruction_loss(responses, after) < loss - 0.01
    assert after.all()
    assert (after.mean(0) > before.mean(0) / 2).all()


def test_a_frozen_layer_still_passes_gradients_to_its_input():
    layer, (responses, covariates) = disturbed().requires_grad_(False), awkward(12)
    layer.load_state_dict(disturbed().state_dict())
    loss_of(layer.refit(*awkward(200)), responses, covariates.requires_grad_()).backward()
    assert covariates.grad.any()
    assert all(parameter.grad is None for parameter in layer.parameters())


def test_it_compiles_exports_and_ignores_autocast():
    layer, data, batch = disturbed(), awkward(12), torch.export.Dim("batch")
    close(torch.compile(loss_of, fullgraph=True, backend="eager")(layer, *data), loss_of(layer, *data))
    program = torch.export.export(layer, tuple(x.clone() for x in awkward(5)), dynamic_shapes=({0: batch}, {0: batch}))
    close(program.module()(*data), layer(*data))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        loss = loss_of(layer, *data)
    assert loss == loss_of(layer, *data)
    close(copy.deepcopy(layer).half()(*data), layer(*data).half(), atol=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_it_holds_nothing_of_the_training_subjects(method):
    ids = [f"pupil-{number}" for number in range(157)]
    frames = [pd.DataFrame(part.numpy(), index=ids) for part in awkward(157)]
    frames[1].iloc[7, 0] = 4321
    model = quietly(GoM(3, "auto" if method == "jml" else 0, method=method).fit, *frames)
    assert all(secret in safetensors.torch.save(model.state_dict()) for secret in (b"pupil-", b"value, 4321"))
    state = MembershipLayer(model).state_dict()
    assert not any(157 in value.shape or "pure_subjects" in name for name, value in state.items())
    assert not any(secret in safetensors.torch.save(state) for secret in (b"pupil-", b"value, 4321"))


def test_it_restores_without_the_data_under_an_optimizer_made_before():
    trained, data = disturbed("jml"), awkward(12)
    other = quietly(GoM(2, alpha=0).fit, awkward(40)[0][:, :5])
    for layer in (MembershipLayer(GoM(3)), MembershipLayer(other)):
        optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
        layer.load_state_dict(safetensors.torch.load(safetensors.torch.save(trained.state_dict())))
        close(layer(*data), trained(*data), atol=0)
        loss_of(layer, *data).backward()
        optimizer.step()
        assert loss_of(layer, *data) < loss_of(trained, *data)


def test_it_restores_from_the_meta_device():
    layer = MembershipLayer(GoM(3)).to("meta")
    layer.load_state_dict(disturbed().state_dict(), assign=True)
    close(layer(*awkward(12)), disturbed()(*awkward(12)), atol=0)


def test_a_layer_made_and_refitted_in_inference_mode_can_be_trained():
    with torch.inference_mode():
        layer = MembershipLayer(fitted("spectral")).refit(*awkward(200))
    loss_of(layer, *awkward(12)).backward()
    assert layer.weight.grad.any()


def test_no_tensor_is_made_on_the_default_device():
    model, data = fitted("spectral"), awkward(200)
    with torch.device("meta"):
        loss = loss_of(MembershipLayer(model).refit(*data), *data)
    assert loss == loss_of(MembershipLayer(model).refit(*data), *data)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_refit_is_a_fresh_fit_in_the_old_order(standardize):
    data = torchgom.simulate(900, 40, 6, concentration=0.3)
    settings = {"n_profiles": 3, "alpha": 0.5, "standardize": standardize}
    layer = MembershipLayer(GoM(**settings).fit(data.responses, data.covariates))
    meaning, parameters = torchgom.metrics.align(layer.item_probs, data.item_probs), list(layer.parameters())
    orders = set()
    for common in range(3):  # a fit puts the commonest profile first
        rows = (data.memberships[:, common] > 0.4) | (torch.arange(900) < 400)
        responses, covariates = data.responses[rows], (1 + data.covariates[rows]).roll(common, 1)
        fresh = GoM(**settings).fit(responses, covariates)
        order = torchgom.metrics.align(fresh.item_probs_, data.item_probs)
        close(
            layer.refit(responses, covariates)(responses, covariates)[:, meaning],
            fresh(responses, covariates)[:, order],
            1e-4,
        )
        close(layer.item_probs[:, meaning], fresh.item_probs_[:, order], 1e-4)
        orders.add(tuple(order.tolist()))
    assert len(orders) == 3
    assert all(new is old for new, old in zip(layer.parameters(), parameters, strict=True))


@pytest.mark.parametrize("method", METHODS)
def test_a_refit_keeps_the_shapes_when_a_level_is_absent_and_a_covariate_dies(method):
    layer, (responses, covariates) = disturbed(method).half(), awkward(200)
    before = copy.deepcopy(layer.state_dict())
    responses[:, 8].clamp_(max=2)
    covariates[:, 0] = 0.3
    quietly(layer.refit, responses, covariates)
    for name, value in layer.state_dict().items():
        assert value.dtype == before[name].dtype
        assert name.endswith("_header") or value.shape == before[name].shape
    assert torch.equal(layer.weight, before["weight"])
    assert layer(*awkward(200)).isfinite().all()
    layer.load_state_dict(before)
    torch.testing.assert_close(layer.state_dict(), before)


def test_a_failed_refit_changes_nothing():
    layer, (responses, covariates) = disturbed(), awkward(200)
    covariates[9, 0] = torch.inf
    with pytest.raises(InputError, match="infinite"):
        layer.refit(responses, covariates)
    close(layer(*awkward(12)), disturbed()(*awkward(12)), atol=0)


def test_it_works_without_covariates_and_from_labels():
    answers = pd.DataFrame(awkward(200)[0][2:, 8:16].numpy()).replace({1: "low", 2: "mid", 3: "high"})
    model = GoM(3).fit(answers)
    layer = MembershipLayer(GoM(3)).refit(answers)
    close(layer(answers), model(answers))
    assert 0 < layer.refit(answers).reconstruction_loss(answers, layer(answers)) < 1.1


def test_mistakes_are_named():
    layer, (responses, covariates) = disturbed(), awkward(12)
    with pytest.raises(InputError, match="must be a torchgom.GoM; got int"):
        MembershipLayer(3)
    with pytest.raises(InputError, match="no fit yet"):
        MembershipLayer(GoM(3))(responses)
    with pytest.raises(InputError, match=r"shape \(12, 3\); got \(12, 6\)"):
        layer.reconstruction_loss(responses, covariates)
    with pytest.raises(InputError, match="must sum to 1"):
        layer.reconstruction_loss(responses, covariates[:, :3])
