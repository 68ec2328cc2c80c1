"""What torch does to a module from outside: casts, vmap, weight averaging, and the waits that a GPU would feel."""

import copy
import pickle

import pytest
import torch
from launches import Waits
from layer_cases import METHODS, awkward, close, fitted, quietly
from safetensors.torch import load_file
from samples import FIXTURES
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgom
from torchgom import GoM, GoMWarning, InputError, MembershipLayer

pytestmark = pytest.mark.filterwarnings("ignore:.*no response and no covariate:torchgom.GoMWarning")
each_method = pytest.mark.parametrize("method", METHODS)


@each_method
def test_type_casts_what_to_casts_and_no_more(method):
    data = [part.double() for part in awkward(12)]
    for make in (fitted, lambda method: MembershipLayer(fitted(method))):
        cast, expected = make(method).type(torch.float64), make(method).double()
        close(cast(*data), expected(*data), atol=0)
        close(cast.state_dict(), expected.state_dict(), atol=0)


@each_method
def test_vmap_scores_as_a_batch_does(method):
    model, data = fitted(method), awkward(12)
    for module in (model, MembershipLayer(model)):
        close(torch.vmap(module)(*data), module(*data))
    nested = torch.vmap(torch.vmap(model), in_dims=(1, None))(data[0].expand(2, -1, -1).transpose(0, 1), data[1])
    close(nested, model(*data).expand(2, -1, -1))


def test_vmap_gives_each_subjects_gradient_and_still_checks_the_input():
    layer, (responses, covariates) = MembershipLayer(fitted("spectral")), awkward(6)

    def loss(responses, covariates):
        return layer.reconstruction_loss(responses, layer(responses, covariates))

    together = 0
    for row in range(6):
        together = together + loss(responses[row], covariates.requires_grad_()[row])
    close(torch.vmap(torch.func.grad(loss, 1))(responses, covariates), torch.autograd.grad(together, covariates)[0])
    close(*(jacobian(layer, 1)(responses[4:], covariates[4:]) for jacobian in (torch.func.jacfwd, torch.func.jacrev)))
    responses[3, 0] = 7
    with pytest.warns(GoMWarning, match="7 in 'item_1'"):
        torch.vmap(layer)(responses, covariates)
    responses[3, 0] = torch.inf
    with pytest.raises(InputError, match="infinite"):
        torch.vmap(layer)(responses, covariates)


@pytest.mark.parametrize("use_buffers", [True, False])
@pytest.mark.parametrize("averaging", [None, get_ema_multi_avg_fn(0.5)], ids=["SWA", "EMA"])
def test_an_averaged_layer_has_the_mean_parameters_and_the_latest_fit(averaging, use_buffers):
    data = torchgom.simulate(600, 30, 4, concentration=0.3)
    given, rows = (data.responses, data.covariates), [data.memberships[:, common] < 0.6 for common in range(2)]
    layer = MembershipLayer(GoM(3, 0.5).fit(*(part[rows[0]] for part in given)))
    averaged = AveragedModel(layer, multi_avg_fn=averaging, use_buffers=use_buffers)
    snapshot, before = copy.deepcopy(layer), layer(*given)
    averaged.update_parameters(layer)
    layer.refit(data.responses[rows[1]], 5 + 3 * data.covariates[rows[1]])
    close(averaged(*given), before, atol=0)

    assert layer.state_dict()["_order"].tolist() != [0, 1, 2]
    layer.bias.data = torch.tensor([0.2, 0, 0])
    averaged.update_parameters(layer)
    layer.bias.data /= 2
    close(pickle.loads(pickle.dumps(averaged.module))(*given), layer(*given), atol=0)
    close(averaged.module.state_dict(), layer.state_dict(), atol=0)
    close(snapshot(*given), before, atol=0)


@each_method
def test_a_float32_fit_holds_no_float64(method):
    model = quietly(GoM(3, [0, 1], n_folds=2).fit, *awkward(80)) if method == "spectral" else fitted(method)
    assert torch.float64 not in {value.dtype for value in (*model.buffers(), *model.state_dict().values())}


def test_the_spectral_scorer_computes_nothing_in_float64():
    class Single(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            assert torch.float64 not in {getattr(x, "dtype", None) for x in tree_leaves((args, result))}, func
            return result

    model, data = fitted("spectral"), awkward(12)
    with Single():
        assert model(*data).dtype == torch.float32


@each_method
def test_a_forward_pass_waits_once(method):
    model, data = fitted(method), awkward(12)
    for module in (model, MembershipLayer(model)):
        with Waits() as waits:
            module(*data)
        assert waits.calls == ["tolist"]


@each_method
def test_a_format_1_state_dict_loads_into_a_layer(method):
    path = FIXTURES / "format1" / f"{method}.safetensors"
    own = MembershipLayer(torchgom.load(path)).state_dict()
    saved = {f"_base.{name}": value for name, value in load_file(path).items()}
    saved |= {name: own[name] for name in ("weight", "bias", "item_shift")} | {"_order": torch.tensor([2, 0, 1])}
    layer = MembershipLayer(GoM(3))
    layer.load_state_dict(saved)
    close(layer.item_probs, torchgom.load(path).item_probs_[:, [2, 0, 1]])


def test_a_layer_with_no_fit_can_be_frozen_counted_cast_and_saved():
    layer = torch.nn.Sequential(MembershipLayer(GoM(3, 0.5))).requires_grad_(False).double()[0]
    assert sum(parameter.numel() for parameter in layer.parameters()) == 0
    copy.deepcopy(layer).load_state_dict(layer.state_dict())
    quietly(layer.refit, *awkward(200))
    assert (layer.weight.dtype, layer.weight.requires_grad) == (torch.float64, False)
