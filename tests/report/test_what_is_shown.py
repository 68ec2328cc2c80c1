"""Stability, the models compared, mean scores, effects and embeddings, in the report and the driver's results."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import samples
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgom
from torchgom import GoM, plots
from torchgom.driver import board, results
from torchgom.encoding.codebook import Columns, View
from torchgom.encoding.known import Origins
from torchgom.estimators.spectral import Spectral
from torchgom.report import cards, page, verdicts
from torchgom.report.data_summary import telling_covariates
from torchgom.report.embeddings import embedding_columns
from torchgom.report.study import Study
from torchgom.selection.candidates import Candidate
from torchgom.selection.stability import Stability

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::torchgom.GoMWarning")

RESPONSES = samples.survey()[0]
STABILITY = Stability([0.95, 0.41, 0.88], [0.9, 0.3, 0.85], [0.95, 0.5], 3, 200, [0.97, 0.6, 0.9])
CANDIDATES = [
    Candidate(2, "spectral", "identity", 0.25, 0.002, None, False),
    Candidate(2, "bayes", "logit", 0.24, 0.002, None, False),
    Candidate(3, "spectral", "identity", 0.22, 0.001, 0.9, True),
    Candidate(3, "bayes", "logit", 0.21, 0.0, 0.5, False),
]


@pytest.fixture(scope="module")
def fit():
    return GoM(3).fit(RESPONSES).fitted


def changed(fit, arguments=None, **diagnostics):
    arguments = replace(fit.arguments, **arguments or {})
    return GoM(3).adopt(replace(fit, arguments=arguments, diagnostics=replace(fit.diagnostics, **diagnostics)))


@pytest.fixture(scope="module")
def compared(fit):
    return changed(fit, {"n_profiles": [2, 3], "method": "auto"}, stability=STABILITY, candidates=CANDIDATES)


def words_of(folder, model, study=None):
    """The page without its figures, which are slow to draw."""
    page.write_report(folder / "report.html", model, study or Study(), {})
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", (folder / "report.html").read_text("utf-8"))).split())


def test_the_page_shows_stability_and_the_models_compared(compared, tmp_path):
    words = words_of(tmp_path, compared)
    for phrase in (
        "Stability (weakest) 0.41",
        "Stability 0.41 (lowest 0.30). It may not come back",
        "2 0.41 0.30 0.60 No 3 0.88 0.85 0.90 Yes",
        f"{STABILITY.warning(Spectral.words, Origins().titles(3))} No",
        "each half of a sample of 200 of the subjects, in 3 random splits",
        "K = 3 was chosen from 2 and 3",
        "spectral (chosen) 3 0.2200 0.0010 0.90",
        "had the lowest Brier score, but its weakest profile did not replicate (correlation 0.50)",
        "No larger K was tried",
        "We compared 4 models",
    ):
        assert phrase in words
    assert words.count("It may not come back") == 1


def test_halves_that_agree_with_each_other_and_not_with_the_fit_fail_it(fit, tmp_path):
    stability = replace(STABILITY, correlation=[0.95, 0.92, 0.88])
    model = changed(fit, stability=stability)
    words = words_of(tmp_path, model)
    assert "Stability 0.92 (lowest 0.30). But the halves differ from this fit." in words
    assert "2 0.92 0.30 0.60 No" in words
    assert "Profile 2 does not replicate: between this fit and" in stability.warning(
        Spectral.words, Origins().titles(3)
    )
    assert "but they differ from this fit" in results.summary(model, tmp_path, 0, False)


def test_the_checks_give_no_advice_on_k_and_offer_more_iterations(fit, tmp_path):
    identification = replace(fit.diagnostics.identification, identifiable=False, supported_profiles=2)
    convergence = replace(fit.diagnostics.convergence, converged=False)
    model = changed(replace(fit, notes=[]), identification=identification, convergence=convergence)
    words = words_of(tmp_path, model)
    assert "The data support" not in words
    assert "--model.max_iter" in words
    assert "set by you. With a list such as n_profiles=[2,3,4,5,6]" in words


def test_a_factor_models_choice_of_k_is_called_so(fit, tmp_path):
    model = changed(fit, {"n_profiles": "cv"})
    assert "not the model reported here" in verdicts.why_k(model, model.diagnostics())
    assert "chosen by cross-validation of a factor model" in verdicts.methods_paragraph(model.fitted, Study())
    assert "K = 3, by cross-validation of a factor model" in results.summary(model, tmp_path, 0, False)


@pytest.mark.parametrize("first", [0, 2])
def test_the_errors_by_k_are_the_candidates_own(fit, first):
    ax = plots.error_by_k(changed(fit, candidates=CANDIDATES[first:]), ax=Figure().add_subplot())
    drawn = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    assert (drawn["Chosen"], drawn["Does not replicate"]) == ([0.22], [0.21])
    assert ax.get_ylabel() == "Held-out Brier score"
    if first:
        assert ax.get_xticklabels()[0].get_text() == "spectral"
    else:
        assert drawn["spectral"] == [0.25, 0.22]


def test_the_files_the_terminal_and_tensorboard_have_them_too(compared, tmp_path):
    results.write_results(tmp_path, compared, Study())
    stability, candidates = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("stability", "candidates"))
    assert stability.iloc[1].to_dict() == {"profile": "profile_2", "correlation": 0.41, "lowest": 0.3}
    pd.testing.assert_frame_equal(candidates, pd.DataFrame(CANDIDATES))
    summary = results.summary(compared, tmp_path, 0, False)
    assert "4 models, in candidates.csv: this one's Brier score is 0.2200, and the lowest 0.2100" in summary
    assert "0.41 to 0.95; 1 of 3 profiles below 0.8" in summary

    board.log_fit(logger := board.default_logger(tmp_path / "board"), compared, {})
    logger.finalize("success")
    logged = EventAccumulator(str(tmp_path / "board")).Reload()
    for tag, expected in {
        "stability/correlation": {1: 0.95, 2: 0.41, 3: 0.88},
        "candidates/bayes_logit_brier": {2: 0.24, 3: 0.21},
        "candidates/bayes_logit_stability": {3: 0.5},
    }.items():
        assert {event.step: event.value for event in logged.Scalars(tag)} == pytest.approx(expected)
    assert b"| 3 | spectral |" in logged.Tensors("candidates/table/text_summary")[0].tensor_proto.string_val[0]
    hyperparameters = logged.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert all(word in hyperparameters for word in (b"[2, 3]", b"max_iter", b"chosen/method"))


def test_ordered_items_are_shown_by_mean_scores_without_intervals(compared):
    drawn = page.figures(compared, Study())
    rows = {name: [x.get_text() for x in drawn[name].axes[0].get_yticklabels()] for name in drawn}
    assert len(rows["mean_scores"]) == len(rows["observed_scores"]) == 8
    assert len(rows["item_probs"]) == 16
    assert "candidates" in drawn
    assert not any(row.startswith(("code", "view")) for row in rows["item_probs"])

    ends = {"lower": 0.0, "upper": 1.0}
    study = Study(bootstrap=pd.DataFrame({"parameter": ["item_probs"] * compared.item_probs_.numel()} | ends))
    marks = [mark for card in cards.profiles(compared, study) for mark in card.answers]
    assert {(mark.label.startswith(("code", "view")), mark.interval) for mark in marks} == {
        (True, ""),
        (False, "0% to 100%"),
    }


def test_an_effect_without_an_interval_is_said_to_have_none(compared, tmp_path):
    effects = pd.DataFrame({"predictor": "site=b", "profile": ["profile_1", "profile_2"], "estimate": [0.1, -0.1]})
    study = Study(effects=effects.assign(se=np.nan, lower=[np.nan, -40], upper=[np.nan, 40]))
    words = words_of(tmp_path, compared, study)
    assert "site=b 1 0.1 No interval site=b 2 -0.1 -40 to 40" in words
    assert "CR2" in words


def numbered(stem, count, first=1):
    return [f"{stem}{first + number}" for number in range(count)]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (Columns("covariate", 8), []),
        (Columns("covariate", 32), range(32)),
        (Columns("covariate", 17, ["age", *numbered("", 16, 0)]), range(1, 17)),
        (Columns("covariate", 4, ["wave1", "PC1", "PC2", "X_umap_1"]), [1, 2, 3]),
        (Columns("covariate", 20, numbered("V", 20, 201001)), []),
        (Columns("covariate", 20, numbered("q", 20), levels={at: ["n", "y"] for at in range(20)}), []),
        (Columns("covariate", 3, ["a_1", "b_1", "b_2"], views=[View("a", 0, 1, None), View("b", 1, 3, None)]), [1, 2]),
    ],
)
def test_what_counts_as_an_embedding(columns, expected):
    assert embedding_columns(columns) == list(expected)


def test_subjects_are_never_grouped_by_a_column_of_an_embedding():
    data = torchgom.simulate(150, 20, 16, 3, noise=0.1)
    views = {"people": pd.DataFrame({"age": np.random.default_rng(0).normal(size=150)}), "text": data.covariates}
    model = GoM(3, 1.0).fit(data.responses, views)
    assert [variable.name for variable in telling_covariates(model, views, 2)] == ["age"]
    assert {mark.label for card in cards.profiles(model, Study()) for mark in card.covariates} <= {"age"}
    assert telling_covariates(GoM(3, 1.0).fit(data.responses, data.covariates), data.covariates, 2) == []
