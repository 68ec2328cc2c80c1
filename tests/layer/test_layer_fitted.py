"""A fitted GoM behaves as any other layer does."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from layer_cases import METHODS, awkward, close, fitted, quietly
from torch import nn

import torchgom
from torchgom import GoM, GoMWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*no response and no covariate:torchgom.GoMWarning")
each_method = pytest.mark.parametrize("method", METHODS)


class Parent(nn.Module):
    def __init__(self, gom):
        super().__init__()
        self.gom, self.head = gom, nn.Linear(3, 2)

    def forward(self, responses, covariates):
        return self.head(self.gom(responses, covariates).nan_to_num())


def gradients(layer, responses, covariates):
    inputs = [responses.clone().requires_grad_(), covariates.clone().requires_grad_()]
    scores = layer(*inputs)
    return scores, torch.autograd.grad(scores[scores[:, 0].isfinite()].square().sum(), inputs)


@each_method
def test_leading_dimensions_and_empty_batches(method):
    model, (responses, covariates) = fitted(method), awkward(12)
    flat = model(responses, covariates)
    assert flat[0].isnan().all()
    close(flat[1:].sum(1), torch.ones(11))
    for score in (model, model.transform):
        close(score(responses.view(2, 3, 2, -1), covariates.view(2, 3, 2, -1)), flat.view(2, 3, 2, 3))
        close(score(responses[5], covariates[5]), flat[5])
        assert score(responses[:0], covariates[:0]).shape == (0, 3)
        assert score(responses.view(2, 6, -1)[:, :0], covariates.view(2, 6, -1)[:, :0]).shape == (2, 0, 3)
    assert gradients(model, responses[:0], covariates[:0])[1][0].shape == (0, responses.shape[1])


@each_method
def test_gradients_pass_gradcheck(method):
    model = fitted(method).double()
    inputs = [part[1:5].double().requires_grad_() for part in awkward(5)]
    assert torch.autograd.gradcheck(model, inputs, fast_mode=True)


@each_method
def test_gradients_are_finite_and_zero_where_nothing_is_read(method):
    responses, covariates = awkward(12)
    with pytest.warns(GoMWarning, match="1 subject has no response"):
        _, found = gradients(fitted(method), responses, covariates)
    for gradient, values in zip(found, (responses, covariates), strict=True):
        assert gradient.isfinite().all()
        assert gradient.any()
        assert not gradient[values.isnan()].any()
        assert not gradient[:, -1].any()


@each_method
def test_it_compiles_to_one_graph(method):
    model, (responses, covariates) = fitted(method), awkward(12)
    close(
        gradients(torch.compile(model, fullgraph=True, backend="eager"), responses, covariates),
        gradients(model, responses, covariates),
    )


def test_jml_exports_with_a_dynamic_batch():
    """test_export.py has the other methods."""
    model, batch = fitted("jml"), torch.export.Dim("batch")
    complete = tuple(part.nan_to_num(1) for part in awkward(6))
    program = torch.export.export(model, complete, dynamic_shapes=({0: batch}, {0: batch})).module()
    close(program(*awkward(17)), model(*awkward(17)))


@each_method
def test_autocast_leaves_the_scores_exact(method):
    model, (responses, covariates) = fitted(method), awkward(12)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        scores, found = gradients(model, responses, covariates.bfloat16())
    close(scores, model(responses, covariates.bfloat16().float()), atol=0)
    assert all(gradient.isfinite().all() for gradient in found)


@each_method
def test_copies_are_equal_and_apart(method):
    model, data = fitted(method), awkward(12)
    expected = model(*data)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(twin(*data), expected, atol=0)
        for value in twin.state_dict().values():
            value.zero_()
    close(model(*data), expected, atol=0)


@each_method
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-4), (torch.float16, 5e-3), (torch.bfloat16, 4e-2)])
def test_it_follows_its_parent_to_another_dtype(method, dtype, atol):
    parent, data = Parent(fitted(method)), awkward(12)
    expected, state = parent.gom(*data), copy.deepcopy(parent.state_dict())
    restored = Parent(GoM(3)).to(dtype)
    restored.load_state_dict(state)
    for module in (parent.to(dtype), restored):
        inputs = [part.to(dtype) for part in data]
        assert module(*inputs).dtype == module.gom.item_probs_.dtype == dtype
        close(module.gom(*inputs).float(), expected, atol)
        assert module.gom.to_frames()["item_probs"].shape == module.gom.item_probs_.shape


def test_every_tensor_follows_to_another_device():
    model = fitted("spectral").to("meta")
    held = [value for module in model.modules() for value in vars(module).values() if isinstance(value, torch.Tensor)]
    assert not held
    assert all(buffer.is_meta for buffer in (*model.buffers(), *model.state_dict().values()))
    model.load_state_dict(fitted("spectral").state_dict(), assign=True)
    close(model(*awkward(6)), fitted("spectral")(*awkward(6)), atol=0)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


def through_weights_only(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@each_method
@pytest.mark.parametrize("carry", [dict, through_safetensors, through_weights_only])
def test_a_parents_state_dict_loads_into_any_gom(method, carry):
    parent, data = Parent(fitted(method)), awkward(12)
    other = quietly(GoM(2, alpha=[0, 1], n_folds=2).fit, *(part[:, :5] for part in awkward(40)))
    for target in (Parent(GoM(3)).eval(), Parent(other).eval()):
        target.load_state_dict(carry(parent.state_dict()))
        close(target(*data), parent(*data), atol=0)
        close(target.gom.memberships_, parent.gom.memberships_, atol=0)
        assert (target.gom.method, target.gom.n_profiles_, target.gom.cv_) == (method, 3, None)
        assert not any(module.training for module in target.modules())


def test_an_incomplete_state_dict_is_refused_and_changes_nothing():
    model, state = fitted("spectral"), fitted("jml").state_dict()
    del state["item_probs_"]
    with pytest.raises(InputError, match="lacks item_probs_"):
        model.load_state_dict(state)
    close(model(*awkward(6)), fitted("spectral")(*awkward(6)), atol=0)


def test_a_model_fitted_in_inference_mode_can_be_trained_through():
    with torch.inference_mode():
        model = quietly(GoM(3, alpha=0.5).fit, *awkward(200))
    assert gradients(model, *awkward(6))[1][1].any()


@each_method
@pytest.mark.parametrize("design", [{}, {"n_levels": 3, "missing": 0.2}], ids=["binary", "levels-and-gaps"])
def test_fresh_subjects_are_scored_as_well_as_fitted_ones(method, design):
    data = torchgom.simulate(1000, 50, 25, **design)
    model = GoM(3, "auto" if method == "jml" else 0.3, method=method).fit(data.responses[:500], data.covariates[:500])
    order = torchgom.metrics.align(model.memberships_, data.memberships[:500])
    scores = torch.stack([model.memberships_, model(data.responses[500:], data.covariates[500:])])
    own, fresh = (scores[..., order] - data.memberships.view(2, 500, 3)).abs().mean((1, 2))
    assert fresh <= 1.15 * own
