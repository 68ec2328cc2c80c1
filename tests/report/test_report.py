import base64
import html
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import torchgom
from torchgom import GoM, fitting
from torchgom.estimators.settings import Settings
from torchgom.fitted.fit import Fit
from torchgom.report import cards, verdicts
from torchgom.report.data_summary import missing_shares, telling_covariates
from torchgom.report.page import figures, write_report
from torchgom.report.study import Study

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::torchgom.GoMWarning")

DATA = torchgom.simulate(200, 24, 8, 3, noise=0.2, seed=2)


def page_of(folder, model, description="made up", **options):
    study = Study(description, **options)
    drawn = figures(model, study)
    write_report(folder / "report.html", model, study, drawn)
    assert {path.name for path in folder.rglob("*.*")} == {"report.html", *(f"{name}.svg" for name in drawn)}
    return (folder / "report.html").read_text(encoding="utf-8")


def as_the_driver_fits(model, covariates):
    """With all the held-out figures."""
    settings = Settings.of(model)
    encoded = fitting.encode(DATA.responses, covariates, settings, torch.device("cpu"))
    plan = fitting.begin(fitting.lay_out(encoded, settings))
    for step in range(plan.n_steps):
        plan.search.step(step)
    return model.adopt(Fit.of(fitting.finish(plan, always_hold_out=True), []))


def words_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def drawn_words(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    return [text for image in images for text in ElementTree.fromstring(base64.b64decode(image)).itertext()]


def test_the_page_stands_alone_and_explains_an_automatic_fit(tmp_path):
    model = as_the_driver_fits(GoM("auto"), DATA.covariates)
    page = page_of(tmp_path, model, responses=DATA.responses, covariates=DATA.covariates)
    drawn = figures(model, Study(covariates=DATA.covariates))
    assert page.count("<img") == len(drawn) == 9
    assert drawn["cv"].axes[0].get_xscale() == "log"
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]{1,9})', page))
    for phrase in ("chosen by parallel analysis", f"α = {model.alpha_:.3g}", "covariates helped", "24; no value is"):
        assert phrase in words_of(page)
    for phrase in ("A factor model's prediction", "n_profiles=[2,3,4,5,6]", "Add --stability 3"):
        assert phrase in words_of(page)


def test_labels_stay_text_and_what_was_left_out_is_listed(tmp_path):
    names = ["<script>x</script>", "$\\frac$", "a\\b & c", "数学 Ωμέγα", "nul\0l", "long " * 300]
    responses = pd.DataFrame(DATA.responses[:, :6].numpy(), columns=names).assign(**{"<i>same": 1})
    covariates = pd.DataFrame({"$\\g$": np.array(names)[DATA.memberships.argmax(1)], "age": DATA.covariates[:, 0]})
    responses.iloc[5], covariates.iloc[5], covariates.iloc[6, 1] = np.nan, np.nan, -99
    model = GoM(3, 0.5).fit(responses, covariates, missing_values={"age": -99})
    options = {"responses": responses, "covariates": covariates, "item_labels": {"a\\b & c": "<u>why</u>"}}
    page = page_of(tmp_path, model, "<em>file</em>", **options)
    assert not re.search("<(script|i|u|em)>", page)
    assert {*names[:2], "a\\b & c: <u>why</u>", names[3], "null", "$\\g$"} <= set(drawn_words(page))
    expected = ["<em>file</em>", "Items set aside as constant <i>same", "-99 in age", "1 with no values at all"]
    for phrase in [*expected, "6; 0.5% of their values are missing", *model.diagnostics()["warnings"]]:
        assert phrase in words_of(page)


@pytest.mark.parametrize(
    ("model", "covariates", "phrase"),
    [
        (GoM(2), None, "No covariates were used"),
        (GoM(8, 1.0, standardize=False), DATA.covariates, "You set α = 1."),
        (GoM(2, 1.0, method="bayes"), DATA.covariates, "How well a subject is placed"),
        (GoM(2, method="jml"), DATA.covariates, "uses the answers alone"),
        (GoM(3), torch.ones(200, 1), "Covariates set aside as constant covariate_1"),
    ],
)
def test_every_kind_of_fit_has_a_page(tmp_path, model, covariates, phrase):
    page = page_of(tmp_path, model.fit(DATA.responses, covariates), covariates=covariates)
    assert phrase in words_of(page)
    assert page.count('class="card"') == model.n_profiles_


def test_a_model_saved_without_its_subjects_has_a_page(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    GoM(3, 1.0).fit(DATA.responses, DATA.covariates).save(path, memberships=False)
    words = words_of(page_of(tmp_path_factory.mktemp("page"), torchgom.load(path)))
    assert "What marks each profile" in words
    assert "Where the subjects lie" not in words


@pytest.mark.parametrize(
    ("gain", "verdict"),
    [
        ([0.02, 0.005], "Helped"),
        ([0.02, 0.015], "No clear gain"),
        ([-0.01, 0.002], "Did not help"),
        (None, "Not tested"),
    ],
)
def test_the_verdict_on_the_covariates_follows_their_held_out_gain(gain, verdict):
    model = GoM(3, 1).fit(DATA.responses, DATA.covariates)
    fit = model.fitted
    held_out = replace(fit.diagnostics.held_out, covariate_gain=gain)
    model.adopt(replace(fit, diagnostics=replace(fit.diagnostics, held_out=held_out)))
    assert verdicts.covariates_helped(model)[0] == verdict


@pytest.mark.parametrize("grid", [[0, 1000], [1, 1000]])
def test_useless_covariates_are_not_said_to_help(grid):
    noise = torch.randn(200, 8, generator=torch.Generator().manual_seed(0))
    assert verdicts.covariates_helped(as_the_driver_fits(GoM(2, grid), noise))[0] == "Did not help"


def test_a_profile_is_marked_by_the_items_it_differs_in():
    model = GoM(2).fit(DATA.responses)
    table, first = model.to_frames()["item_probs"], cards.profiles(model, Study())[0]
    contrast, summary = table["profile_1"] - table["profile_2"], model.summary(5)[:5]
    assert [mark.label for mark in first.answers] == list(summary["item"])
    assert [mark.observed[0] for mark in first.answers] == [f"{value:.0%}" for value in summary["observed"]]
    assert first.n_leading == (model.memberships_.argmax(1) == 0).sum()
    for mark in first.answers:
        assert (mark.value, mark.higher) == (f"{table.loc[mark.label, 'profile_1']:.0%}", contrast[mark.label] > 0)
    first = cards.profiles(model.adopt(model.fitted.anonymous()), Study())[0]
    assert [mark.label for mark in first.answers] == list(contrast.abs().nlargest(5).index)


def test_covariates_are_drawn_through_the_codebook():
    covariates = pd.DataFrame({"region": 10 * DATA.memberships.argmax(1) + 10, "age": DATA.covariates[:, 0]})
    covariates.iloc[0] = -99
    model = GoM(3, 1.0).fit(DATA.responses, covariates, nominal="region", missing_values=[-99])
    found = {variable.name: variable for variable in telling_covariates(model, covariates[["age", "region"]], 2)}
    assert found["region"].levels == ["10", "20", "30"]
    np.testing.assert_array_equal(found["region"].values, [np.nan, *DATA.memberships.argmax(1)[1:]])
    np.testing.assert_allclose(found["age"].values, [np.nan, *DATA.covariates[1:, 0]])


def test_missing_values_are_counted_in_sparse_data_too():
    responses = DATA.responses.numpy().copy()
    responses[:50, :12] = np.nan
    shares, exact = missing_shares(GoM(2).fit(responses).scorer.items, sparse.csr_array(responses))
    assert (shares.tolist(), exact) == ([0.25] * 12 + [0] * 12, True)


def test_noise_beside_a_short_test_is_not_called_the_best_nor_a_help():
    rng = np.random.default_rng(0)
    model = GoM(3).fit(torchgom.simulate(300, 12, 0).responses, rng.normal(size=(300, 3)))
    verdict, text = verdicts.covariates_helped(model)
    assert (model.alpha_, verdict) == (0, "Did not help")
    assert "best predicted" not in text


def test_a_share_out_of_range_and_the_emptiest_column_are_marked(tmp_path):
    people = pd.DataFrame({"leans": DATA.memberships[:, 0] > 0.4, "age": DATA.covariates[:, 0]})
    people.loc[:69, "age"] = np.nan
    model = GoM(3, 1.0).fit(DATA.responses, people)
    share = float(model.covariate_means_[0].max())
    words = words_of(page_of(tmp_path, model, covariates=people))
    assert share > 1.01
    assert f"{share:.0%} *" in words
    assert "17.5% of their values are missing, and 35% of age" in words
