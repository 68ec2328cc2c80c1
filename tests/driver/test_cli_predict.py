import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from cli_support import run, survey, table, workspace  # noqa: F401
from designs import counts

import torchgom
from torchgom.driver import predict_command

PREDICT = "predict --model_path model.safetensors --data.path new.csv --out scores.csv"


def saved(data, alpha=0.5, **options):
    model = torchgom.GoM(3, alpha).fit(data.filter(like="q"), data.filter(like="x"), **options)
    model.save("model.safetensors")
    return model


def assert_scores(model, data):
    expected = model.transform(data.filter(like="q"), data.filter(like="x"))
    np.testing.assert_allclose(table("scores.csv"), expected, atol=1e-9)


def test_the_columns_and_the_id_come_from_the_model():
    model, new = saved(survey()), survey(10, seed=1)
    new.iloc[:, ::-1].assign(note="text").to_csv("new.csv")
    assert run(PREDICT).succeeded().err == ""
    assert table("scores.csv").index.equals(new.index)
    assert_scores(model, new)


def test_rows_are_numbered_if_the_file_lacks_the_id():
    saved(survey())
    survey(10, seed=1).to_csv("new.csv", index=False)
    run(PREDICT).succeeded()
    assert table("scores.csv").index.tolist() == list(range(1, 11))


def test_columns_that_the_scores_do_not_depend_on_may_be_absent():
    with pytest.warns(torchgom.GoMWarning, match="set aside"):
        model = saved(survey().assign(q99=1), alpha=0)
    new = survey(10, seed=1).filter(like="q")
    new.to_csv("new.csv")
    run(PREDICT).succeeded()
    np.testing.assert_allclose(table("scores.csv"), model.transform(new), atol=1e-9)


def test_an_absent_column_is_named():
    saved(survey())
    survey(10).drop(columns="q7").to_csv("new.csv")
    assert "'q7'" in run(PREDICT).message()
    assert not Path("scores.csv").exists()


def test_an_unseen_level_is_one_warning():
    saved(survey())
    survey(10).assign(q3=5).to_csv("new.csv")
    (line,) = run(PREDICT).succeeded().err.splitlines()
    assert line.startswith("warning: Levels unseen")


@pytest.mark.parametrize("codes", ["-99", "'{x1: -99}'"])
def test_the_new_files_missing_codes_join_those_of_the_fit(codes):
    model, new = saved(survey(), missing_values={"x0": [77]}), survey(10, seed=1)
    new.assign(x0=77, x1=-99).to_csv("new.csv")
    run(f"{PREDICT} --data.missing_values {codes}").succeeded()
    assert_scores(model, new.assign(x0=np.nan, x1=np.nan))


def test_a_model_fitted_on_arrays_takes_columns_by_position():
    model = torchgom.GoM(3, 0.5).fit(survey().filter(like="q").to_numpy(), survey().filter(like="x").to_numpy())
    model.save("model.safetensors", memberships=False)
    survey(10, seed=1).to_csv("new.csv")
    run(f"{PREDICT} --data.id_column id --data.covariates 'x*'").succeeded()
    assert_scores(model, survey(10, seed=1))


def test_nothing_is_overwritten_unasked_and_an_input_never():
    model = saved(survey())
    survey(10).to_csv("new.csv")
    Path("scores.csv").write_text("mine")
    assert "--overwrite" in run(PREDICT).message()
    assert Path("scores.csv").read_text() == "mine"
    for out, cause in [("new.csv", "an input"), ("model.safetensors", "an input"), (".", "a folder")]:
        assert cause in run(f"{PREDICT} --overwrite --out {out}").message()
    assert "cannot be written" in run(f"{PREDICT} --out new.csv/scores.csv").message()
    run(f"{PREDICT} --overwrite").succeeded()
    assert_scores(model, survey(10))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda new: new * np.nan, "No subject could be scored"),
        (lambda new: new.assign(**{f"q{at}": new[f"q{at}"] + 5 for at in range(1, 24)}), "4% of the answers. In 'q1'"),
        (lambda new: new.assign(**{f"q{at}": "oui" for at in range(24)}), "the file has 'oui', and the fit had 0, 1"),
    ],
    ids=["empty", "other codes", "other labels"],
)
def test_a_file_that_cannot_be_scored_is_a_mistake_and_nothing_is_written(change, cause):
    saved(survey())
    change(survey(10, seed=1)).to_csv("new.csv")
    assert cause in run(PREDICT).message()
    assert not Path("scores.csv").exists()


def test_gaps_and_declared_codes_are_not_misunderstood_answers():
    model, new = saved(survey(), missing_values=[9]), survey(30, seed=1)
    new.iloc[2:, :24], new.iloc[0, :24] = 9, 7
    new.to_csv("new.csv")
    run(PREDICT).succeeded()
    new.iloc[:, :24] = 9
    new.to_csv("new.csv")
    run(f"{PREDICT} --overwrite").succeeded()
    assert_scores(model, new)


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_intervals_log_prob_and_probabilities_follow_the_memberships_and_warn_once():
    old, new = (data.assign(q0=np.resize(["a", "b", "c"], len(data))) for data in (survey(), survey(10, seed=1)))
    model = torchgom.GoM(3, 0.5, method="bayes", n_init=1, max_iter=5).fit(old.filter(like="q"), old.filter(like="x"))
    model.save("model.safetensors")
    new = new.astype(dict.fromkeys(new.columns[1:], float))
    new.iloc[0], new.iloc[1, :24], new.iloc[2, 3], new.iloc[3, 25] = np.nan, np.nan, 5, -99
    new.rename(index={"0005": "0004"}).to_csv("new.csv")
    command = f"{PREDICT} --data.missing_values -99 --overwrite"
    plain = run(command).succeeded()
    lines = Path("scores.csv").read_text().splitlines()

    assert run(f"{command} --probabilities --log_prob --intervals").succeeded().err == plain.err != ""
    assert [",".join(line.split(",")[:4]) for line in Path("scores.csv").read_text().splitlines()] == lines
    written, items = table("scores.csv"), list(model.to_frames()["item_probs"].index)
    ends = [f"profile_{k}_{end}" for k in (1, 2, 3) for end in ("lower", "upper")]
    assert list(written)[3:] == [*ends, "log_prob", *items]
    data = new.filter(like="q"), new.filter(like="x").replace(-99, np.nan)
    np.testing.assert_allclose(written[items], model.predict_proba(*data), atol=1e-6)
    np.testing.assert_allclose(written["log_prob"], model.log_prob(*data), atol=1e-5)
    for columns, expected in zip((ends[::2], ends[1::2]), model.scorer.intervals(*data, 0.9), strict=True):
        np.testing.assert_allclose(written[columns], expected, atol=1e-6)
    assert written["log_prob"].iloc[:2].tolist() == [0, 0]
    assert written.isna().sum(axis=1).tolist() == [written.shape[1] - 1] + [0] * 9


def test_any_method_has_probabilities_and_an_item_never_takes_another_columns_name():
    data = survey().rename(columns={"q1": "profile_1"})
    answers, covariates = data.iloc[:, :24], data.iloc[:, 24:]
    model = torchgom.GoM(3, 0.5).fit(answers, covariates)
    model.save("model.safetensors")
    data.to_csv("new.csv")
    assert "'profile_1_expected'" in run(f"{PREDICT} --probabilities").succeeded().err
    written = table("scores.csv")
    assert list(written)[:5] == ["profile_1", "profile_2", "profile_3", "q0", "profile_1_expected"]
    np.testing.assert_allclose(written.iloc[:, 3:], model.predict_proba(answers, covariates), atol=1e-9)


@pytest.mark.parametrize("flag", ["--intervals", "--log_prob"])
def test_what_the_method_lacks_is_refused_before_the_data_are_read(flag):
    saved(survey())
    with patch.object(predict_command, "load_survey", side_effect=AssertionError):
        message = run(f"{PREDICT} --data.path survey.csv {flag}").message()
    assert f"Leave out {flag}, or fit again with --model.method bayes" in message


def test_log_prob_of_a_model_too_old_to_have_one_is_refused_before_the_data_are_read():
    shutil.copy(Path(__file__).parents[1] / "fixtures/format1/bayes.safetensors", "model.safetensors")
    with patch.object(predict_command, "load_survey", side_effect=AssertionError):
        assert "Fit it again" in run(f"{PREDICT} --data.path survey.csv --log_prob").message()


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_intervals_for_overdispersed_counts_come_with_their_warning():
    values = counts(40, 20).responses
    model = torchgom.GoM(3, family="counts", method="bayes", n_init=1, max_iter=2).fit(values)
    model.adopt(replace(model.fitted, choices=model.fitted.choices | {"dispersion": 9.0})).save("model.safetensors")
    np.save("new.npy", values)
    command = f"{PREDICT} --data.path new.npy --overwrite"
    assert "vary 9.0 times" not in run(command).succeeded().err
    assert run(f"{command} --intervals").succeeded().err.count("vary 9.0 times") == 1
