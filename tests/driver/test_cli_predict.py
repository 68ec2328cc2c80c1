from pathlib import Path

import numpy as np
import pytest
from cli_support import run, survey, table, workspace  # noqa: F401

import torchgom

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
