import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import samples
import torch

import torchgom
from torchgom import GoM
from torchgom.families import family_named

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning", "error::RuntimeWarning")

COLUMNS = ["profile", "item", "statistic", "value", "others", "difference", "observed", "observed_others"]


@pytest.fixture(scope="module")
def survey():
    """Binary, ordered and nominal items with gaps, and a fit to them with weights."""
    responses, covariates = samples.survey()
    responses.loc[responses.index[10:40], "view0"] = "Refused"
    responses["region"] = covariates["region"]
    responses["falling"] = pd.Categorical(responses["code1"], [4, 2, 1], ordered=True)
    weights = np.linspace(1, 3, len(responses))
    return responses, weights, GoM(3).fit(responses, sample_weight=weights)


def with_profiles(model, item_probs, leaders):
    fit, leaders = model.fitted, torch.tensor(leaders)
    training = replace(fit.training, leaders=torch.stack([leaders, torch.full_like(leaders, 0.5)]))
    return GoM(2).adopt(replace(fit, item_probs=torch.tensor(item_probs), training=training))


def test_each_kind_of_item_has_its_own_statistic(survey):
    responses, _, model = survey
    table, probs = model.summary(1000), model.to_frames()["item_probs"]
    assert list(table) == COLUMNS
    assert table.groupby("profile")["item"].agg(sorted).tolist() == [sorted(responses)] * 3
    pd.testing.assert_frame_equal(model.summary(2), table.groupby("profile").head(2).reset_index(drop=True))

    first = table[table["profile"] == "profile_1"].set_index("item")
    agreement = probs.loc[[f"view0={level}" for level in samples.AGREEMENT]]
    levels = probs.filter(like="region=", axis=0)
    region = (levels["profile_1"] - levels.iloc[:, 1:].mean(axis=1)).idxmax()
    expected = {
        "score0": ("probability of 1", probs.loc["score0"]),
        "vote0": ("probability of y", probs.loc["vote0=y"]),
        "region": (f"probability of {region.removeprefix('region=')}", probs.loc[region]),
        "code0": ("mean score, 1 to 4", [1, 2, 4] @ probs.filter(like="code0=", axis=0)),
        "falling": ("mean score, 1 to 4", [4, 2, 1] @ probs.filter(like="falling=", axis=0)),
        "view0": (
            "mean score, 1 = Strongly disagree to 4 = Strongly agree",
            [1, 2, 3, 4] @ agreement / agreement.sum(),
        ),
    }
    for item, (statistic, values) in expected.items():
        value, others = values.iloc[0], values.iloc[1:].mean()
        assert first.loc[item, "statistic"] == statistic
        assert first.loc[item, "value":"difference"].tolist() == pytest.approx([value, others, value - others], 1e-4)


def test_observed_values_are_weighted_means_of_those_who_lead_and_of_the_rest(survey):
    responses, weights, model = survey
    table, leading = model.summary(1000).set_index(["profile", "item"]), model.memberships_.argmax(1).numpy()
    places = {level: place + 1 for place, level in enumerate(samples.AGREEMENT)}
    for item, scores in {"view0": responses["view0"].map(places), "score0": responses["score0"]}.items():
        for profile in range(3):
            groups = [scores.notna() & (leading == profile), scores.notna() & (leading != profile)]
            expected = [np.average(scores[group], weights=weights[group]) for group in groups]
            assert table.loc[(f"profile_{profile + 1}", item), "observed":].tolist() == pytest.approx(expected, 1e-4)


def test_what_does_not_hold_of_real_subjects_comes_last():
    model = GoM(2).fit(torchgom.simulate(60, 3, 0, 2).responses)
    model = with_profiles(model, [[0.99, 0.01], [0.8, 0.2], [0.3, 0.7]], [[0.05, 0.06], [0.6, 0.4], [0.3, 0.7]])
    assert model.summary()["item"].tolist()[:3] == ["item_3", "item_2", "item_1"]
    assert "item_1" not in model._repr_html_()


def test_without_its_subjects_a_model_is_described_as_fitted(survey):
    fit = survey[2].fitted
    for bare in (fit.anonymous(), replace(fit, training=replace(fit.training, leaders=None))):
        model = GoM(3).adopt(bare)
        table = model.summary(1000)
        assert table[["observed", "observed_others"]].isna().all(axis=None)
        binary = table[table["item"].str.match("score|vote") & (table["profile"] == "profile_2")]
        assert binary["difference"].abs().is_monotonic_decreasing
        assert "Observed" not in model._repr_html_()


@pytest.mark.parametrize(
    ("name", "link"),
    [("categorical", "logit"), ("counts", "identity"), ("dosage", "identity"), ("gaussian", "identity")],
)
def test_every_family_is_described_in_its_own_units(name, link):
    responses = samples.of_family(family_named(name, link, "bayes"), 150, missing=0)[0]
    model = GoM(3, family=name, link=link, method="bayes" if link == "logit" else "spectral").fit(responses)
    top = model.summary(1).iloc[0]
    column, leading = int(top["item"].rpartition("_")[2]) - 1, responses[model.memberships_.argmax(1) == 0]
    per_subject = {"counts": leading.sum(1).mean(), "dosage": 2}.get(name, 1)
    assert top["observed"] == pytest.approx(leading[:, column].mean() / per_subject)
    assert top["difference"] * (top["observed"] - top["observed_others"]) > 0
    if link == "identity":
        assert top["value"] == pytest.approx(float(model.item_probs_[column, 0]))
    assert ("fold_change" in top) == (name == "counts")


def test_a_marker_is_both_common_and_enriched():
    counts = np.random.default_rng(0).poisson(5, (40, 4))
    profiles = [[0.6, 0.55], [0.3, 0.05], [0.001, 0.0], [0.099, 0.4]]
    table = with_profiles(GoM(2, family="counts").fit(counts), profiles, profiles).summary(1)
    assert table["item"].tolist() == ["feature_2", "feature_4"]
    assert table["fold_change"].tolist() == pytest.approx([6, 0.4 / 0.099])


def test_the_notebook_view_is_escaped_and_bounded():
    responses = pd.DataFrame(torchgom.simulate(200, 40, 0, 4).responses.numpy()).add_prefix("<script>" + "x" * 500)
    model = GoM(20).fit(responses)
    model.adopt(replace(model.fitted, notes=["<script>"] * 100))
    view = model._repr_html_()
    assert "<script>" not in view
    assert "&lt;script&gt;xxx" in view
    assert model.extra_repr() in html.unescape(view)
    assert len(re.findall("Profile [0-9]", view)) == 12
    assert "first 12 of 20 profiles" in view
    assert len(view) < 30_000
    assert GoM(3)._repr_html_() is None
