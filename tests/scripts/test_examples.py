"""The examples under scripts/, at a small size."""

import example_classifier
import example_encoder
import example_text
import numpy as np
import pandas as pd
import pytest
import torch

import torchgom


def test_every_classifier_beats_chance(capsys):
    accuracy = example_classifier.main(["--quick"])
    assert accuracy.shape == (2, 4)
    assert accuracy.min(axis=None) > 0.4
    assert "fine-tuned" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_the_text_example_scores_answers_from_covariates_alone():
    data = torchgom.simulate(450, 12, 10, n_levels=3, concentration=0.2, missing=0.05)
    answers = pd.DataFrame(data.responses.numpy()).add_prefix("q").replace({0: "red", 1: "blue", 2: "green"})
    scores = example_text.compare(answers, data.covariates.nan_to_num().numpy(), 3)
    errors = (data.memberships @ data.item_probs.T).view(450, 12, 3) - (
        data.responses[..., None] == torch.arange(3)
    ) * 1
    least = errors.square().sum(2)[300:][data.responses[300:].isfinite()].mean() / 2
    assert least < min(scores.values())
    assert max(scores["ridge regression"], scores["spectral"], scores["bayes"]) < (least + scores["item means"]) / 2


class Numbers(torch.nn.Linear):
    """In place of a pretrained encoder. Its texts spell out numbers."""

    def __init__(self):
        super().__init__(10, 10)
        torch.nn.init.eye_(self.weight)

    def forward(self, texts):
        return super().forward(torch.tensor([list(map(float, text.split())) for text in texts]))


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_the_encoder_example_trains_both_networks():
    torch.manual_seed(0)
    data = torchgom.simulate(300, 8, 10, n_levels=3, concentration=0.2, missing=0.05)
    answers = pd.DataFrame(data.responses.numpy()).add_prefix("q").replace({0: "red", 1: "blue", 2: "green"})
    texts = [" ".join(map(str, row)) for row in data.covariates.nan_to_num().tolist()]
    scores = example_encoder.compare(answers, texts, Numbers, 3, (5, 1))
    trained, brier = scores.dropna(), scores["Brier score"]
    assert len(trained) == 4
    assert trained["Brier score"].max() < (brier["ridge regression"] + brier["item means"]) / 2
    assert 0 < trained["joint log loss"].max() < 8 * np.log(3)


def test_similar_remarks_get_similar_embeddings():
    pytest.importorskip("transformers", reason="the extra named examples is not installed")
    first, other, second = example_text.embed(["A gull hit the windscreen.", "Tax is due.", "Bird struck the window."])
    assert first @ second > first @ other + 0.2
