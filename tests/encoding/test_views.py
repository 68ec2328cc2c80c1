import numpy as np
import pandas as pd
import pytest
import torch

import torchgom
from torchgom import GoM, InputError, simulate


@pytest.fixture(scope="module")
def given():
    data = simulate(200, 30, 8, 3)
    people = pd.DataFrame({"age": data.covariates[:, 0].numpy(), "region": np.resize(["n", "s", "e"], 200)})
    text = data.covariates[:, 1:].clone()
    text[:20] = torch.nan
    return data.responses, {"text": text, "people": people}


@pytest.fixture(scope="module")
def model(given):
    return GoM(3, 0.5).fit(*given)


def test_views_at_one_alpha_are_the_columns_side_by_side(given, model):
    responses, views = given
    frame = pd.DataFrame(views["text"].numpy(), columns=[f"text_{at + 1}" for at in range(7)]).join(views["people"])
    plain = GoM(3, 0.5).fit(responses, frame)
    pd.testing.assert_frame_equal(model.to_frames()["covariate_means"], plain.to_frames()["covariate_means"], atol=1e-4)
    torch.testing.assert_close(model.transform(*given), plain.transform(responses, frame), atol=1e-4, rtol=0)
    torch.testing.assert_close(model.transform(responses, frame), model.transform(*given))
    assert model.view_weights_ == {"text": 0.5, "people": 0.5}
    assert plain.view_weights_ == {"covariates": 0.5}


def test_views_are_matched_by_name_saved_and_differentiable(given, model, tmp_path):
    responses, views = given
    model.save(tmp_path / "model.safetensors")
    loaded, text = torchgom.load(tmp_path / "model.safetensors"), views["text"].clone().requires_grad_()
    scores = loaded(responses, {"people": views["people"][["region", "age"]], "text": text})
    torch.testing.assert_close(scores, model.transform(*given))
    scores[:, 0].sum().backward()
    assert text.grad.isfinite().all()
    assert text.grad[20:].abs().sum() > 0
    assert loaded.view_weights_ == model.view_weights_


def test_none_is_a_view_that_nobody_has(given, model):
    responses, views = given
    wanted = model.transform(responses, views | {"text": torch.full((200, 7), torch.nan)})
    for call in (model, model.transform):
        torch.testing.assert_close(call(responses, views | {"text": None}), wanted)


def test_mistaken_views_are_refused(given, model):
    responses, views = given
    for call in (model, model.transform):
        with pytest.raises(InputError, match="views 'text', 'people'; got 'text'"):
            call(responses, {"text": views["text"]})
        with pytest.raises(InputError, match=r"covariates\['text'\] must have 7 columns"):
            call(responses, views | {"text": views["text"][:, :3]})
    with pytest.raises(InputError, match=r"covariates\['people'\] has 100"):
        GoM(3).fit(responses, views | {"people": views["people"][:100]})
    with pytest.raises(InputError, match="'text' is None"):
        GoM(3).fit(responses, views | {"text": None})
    with pytest.raises(InputError, match="no view"):
        GoM(3).fit(responses, {})
