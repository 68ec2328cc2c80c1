"""Views and embeddings on the command line."""

import numpy as np
import pytest
from cli_support import run, survey, table, workspace  # noqa: F401
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgom

PREDICT = "predict --model_path model.safetensors --out scores.csv --overwrite"


def parts(n, seed):
    data = survey(n, seed=seed)
    covariates = data.filter(like="x")
    text = covariates.to_numpy() @ np.random.default_rng(0).normal(size=(covariates.shape[1], 7))
    data.to_csv("new.csv")
    np.save("text.npy", text)
    return data.filter(like="q"), covariates, text


def assert_scores(flags, expected):
    run(f"{PREDICT} {flags}").succeeded()
    np.testing.assert_allclose(table("scores.csv"), expected, atol=1e-9)


def test_predict_takes_embeddings_with_or_without_answers():
    answers, _, text = parts(121, 0)
    model = torchgom.GoM(3, 0.5).fit(answers, text)
    model.save("model.safetensors")
    answers, _, text = parts(10, 1)
    assert_scores("--data.path new.csv --data.covariates_path text.npy", model.transform(answers, text))
    alone = model.transform(answers * np.nan, text)
    for flags in ("covariates_path text.npy", "path text.npy"):
        assert_scores(f"--data.{flags}", alone)
    assert_scores("--data.path new.csv --data.responses '[]' --data.covariates_path text.npy", alone)
    assert table("scores.csv").index.equals(answers.index)


def test_predict_finds_each_view_by_name_or_is_given_its_file():
    answers, people, text = parts(121, 0)
    model = torchgom.GoM(3, 0.5).fit(answers, {"people": people, "text": text})
    model.save("model.safetensors")
    answers, people, text = parts(10, 1)
    for flags in ("--data.covariates '{text: text.npy}'", "--data.covariates_path text.npy"):
        assert_scores(f"--data.path new.csv {flags}", model.transform(answers, {"people": people, "text": text}))
    lacking = model.transform(answers, {"people": people, "text": None})
    assert_scores("--data.path new.csv --data.covariates '{text: null}'", lacking)
    assert "{text: FILE}" in run(f"{PREDICT} --data.path new.csv").message()
    assert "no view 'txet'" in run(f"{PREDICT} --data.path new.csv --data.covariates '{{txet: text.npy}}'").message()


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_fit_takes_views_as_python_does():
    answers, people, text = parts(121, 0)
    data = "--data.path new.csv --data.id_column id --data.covariates '{people: x*, text: text.npy}'"
    run(f"fit {data} --model.n_profiles 3 --model.alpha '[0.1, 0.5]' --model.n_folds 2 --out run").succeeded()
    model = torchgom.GoM(3, [0.1, 0.5], n_folds=2).fit(answers, {"people": people, "text": text})
    np.testing.assert_allclose(table("run/memberships.csv"), model.memberships_, atol=1e-6)
    assert torchgom.load("run/model.safetensors").view_weights_.keys() == {"people", "text"}


def test_the_view_weights_and_the_score_are_printed_logged_and_written():
    parts(121, 0)
    np.save("noise.npy", np.random.default_rng(0).normal(size=(121, 3)))
    data = "--data.path new.csv --data.id_column id --data.covariates '{people: x*, noise: noise.npy}'"
    printed = run(f"fit {data} --model.n_profiles 3 --model.n_folds 2 --out run").succeeded().out
    model, logged = torchgom.load("run/model.safetensors"), EventAccumulator("run/tensorboard").Reload()
    weights = model.view_weights_
    assert weights["people"] > weights["noise"]
    assert f"people {weights['people']:.4g}, noise {weights['noise']:.4g}" in printed
    assert "they change the held-out error by" in printed
    assert {name: logged.Scalars(f"view_weights/{name}")[0].value for name in weights} == pytest.approx(weights)
    written, order = table("run/cv.csv"), model.cv_.alphas.argsort()
    np.testing.assert_allclose(written[["score_fold_1", "score_fold_2"]].T, model.cv_.score)
    np.testing.assert_allclose(written["score_smoothed"], model.cv_.smoothed_score)
    assert [x.value for x in logged.Scalars("cv/score_mean")] == pytest.approx(model.cv_.score.mean(0)[order].tolist())
