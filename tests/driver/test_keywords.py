"""Every method, family and link, and every other way to choose a model, through every way to use one."""

import functools
import inspect
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch
from check_gpu import combinations, draw
from cli_support import run, table, workspace  # noqa: F401
from launches import Waits
from layer_cases import close
from sklearn.base import clone

import torchgom
from torchgom import GoM, MembershipLayer
from torchgom.driver.flags import ModelFlags
from torchgom.sklearn import GoMTransformer

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")

CASES = {"-".join(settings.values()): settings for settings in combinations()}
CASES |= {f"{method}-distilled": {"method": method, "distill": True} for method in ("spectral", "bayes")}
CASES |= {f"K-by-{rule}": {"n_profiles": rule} for rule in ("screenot", "cv")}
each_case = pytest.mark.parametrize("case", CASES)


@functools.cache
def fitted(case):
    """The settings, the data as a table and as tensors, and the model."""
    settings = {"n_profiles": 3, "alpha": 0.5} | CASES[case]
    responses, views = draw(settings.get("family", "categorical"), 150, 16)
    responses, views = responses.double(), {name: view.double() for name, view in views.items()}
    parts = {"q": responses} | views
    frame = pd.concat([pd.DataFrame(part.numpy()).add_prefix(name) for name, part in parts.items()], axis=1)
    return settings, frame, (responses, views), GoM(**settings).fit(responses, views)


def test_the_flags_and_the_transformer_have_the_models_arguments_and_defaults():
    own = {name: x.default for name, x in inspect.signature(GoM).parameters.items() if name != "n_profiles"}
    assert {field.name: field.default for field in fields(ModelFlags)[1:]} == own
    assert GoMTransformer().get_params().items() >= own.items()


@each_case
def test_the_command_line_and_the_transformer_fit_the_same_model(case):
    settings, frame, data, model = fitted(case)
    frame.to_csv("data.csv", index=False)
    flags = " ".join(f"--model.{name} {value}" for name, value in settings.items())
    flags += " --stability 0"
    views = "{first: [first*], second: [second*]}"
    run(f"fit --data.path data.csv --data.covariates '{views}' {flags} --trainer.logger false --out run").succeeded()
    run("predict --model_path run/model.safetensors --data.path data.csv --out scores.csv").succeeded()
    assert torchgom.load("run/model.safetensors").fitted.settings == model.fitted.settings
    np.testing.assert_allclose(table("run/memberships.csv"), model.memberships_, atol=1e-4)
    np.testing.assert_allclose(table("scores.csv"), model.transform(*data), atol=1e-4)

    columns = {name: list(frame.filter(like=name)) for name in data[1]}
    transformer = clone(GoMTransformer(**settings, covariates=columns))
    np.testing.assert_allclose(transformer.fit_transform(frame), model.transform(*data), atol=1e-4)


@each_case
def test_a_saved_model_scores_alike_in_every_way(case):
    _, _, (responses, views), model = fitted(case)
    model.save("model.safetensors")
    opened, data = torchgom.load("model.safetensors"), (responses[:8], {name: x[:8] for name, x in views.items()})
    assert (opened.view_weights_, opened.fitted.settings) == (model.view_weights_, model.fitted.settings)
    close(opened.predict_proba(*data), model.predict_proba(*data), atol=0)
    with Waits() as waits:
        scores = opened(*data)
    assert waits.calls == ["tolist"]
    close(scores, model.transform(*data))
    close(torch.vmap(opened)(*data), scores)
    if model.method == "spectral":  # tracing a scorer that iterates is slow, and has its own test
        close(torch.export.export(opened, data).module()(*data), scores)

    single = opened.float()
    assert torch.float64 not in {value.dtype for value in single.state_dict().values()}
    close(single(data[0].float(), {name: x.float() for name, x in data[1].items()}).double(), scores, atol=2e-3)


@each_case
def test_a_layer_starts_at_the_model_learns_and_refits(case):
    _, _, (responses, views), model = fitted(case)
    layer, views = MembershipLayer(model), {name: x.clone().requires_grad_() for name, x in views.items()}
    close(layer(responses, views), model(responses, views))
    close(layer.item_probs, model.item_probs_)
    layer.bias.data[0] = 0.1
    loss = layer.reconstruction_loss(responses, layer(responses, views))
    loss.backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in layer.parameters())
    assert views["first"].grad.isfinite().all()
    assert views["first"].grad.any() == (model.method != "jml")

    torch.optim.SGD(layer.parameters(), lr=0.1).step()
    trained = layer(responses, views)
    assert layer.reconstruction_loss(responses, trained) < loss
    copy = MembershipLayer(GoM(2))
    copy.load_state_dict(layer.state_dict())
    close(copy.refit(responses, views)(responses, views), trained, atol=1e-4)


def test_bayes_for_counts_exports_with_a_dynamic_batch():
    """layer/test_export.py has the categorical family."""
    _, _, (responses, views), model = fitted("counts-bayes-identity")
    data, batch = (responses.nan_to_num(1), torch.cat([*views.values()], 1).nan_to_num()), torch.export.Dim("batch")
    program = torch.export.export(model, tuple(x[:6] for x in data), dynamic_shapes=({0: batch}, {0: batch})).module()
    close(program(*data), model(*data))
