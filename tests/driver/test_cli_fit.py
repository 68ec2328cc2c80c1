import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from cli_support import FIT, QUICK, RESULTS, assert_same_fit, names, run, survey, table, workspace  # noqa: F401
from scipy import sparse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgom
from torchgom.driver import board, hardware
from torchgom.driver.flags import TrainerFlags

CONFIGS = Path(__file__).parents[2] / "configs"


def events(folder):
    return EventAccumulator(f"{folder}/tensorboard").Reload()


def test_the_command_gives_the_answer_of_the_python_api():
    state = torch.get_rng_state()
    ended = run(f"{FIT} --out run").succeeded()
    assert torch.equal(state, torch.get_rng_state())
    model = torchgom.GoM(3).fit(survey().filter(like="q"), survey().filter(like="x"))
    assert names("run") == RESULTS
    for name, frame in model.to_frames().items():
        written = table(f"run/{name}.csv")
        assert written.index.tolist() == frame.index.tolist()
        np.testing.assert_allclose(written, frame, atol=1e-9)
    np.testing.assert_allclose(table("run/cv.csv").filter(regex="^fold_").T, model.cv_.mae, atol=1e-9)
    pd.testing.assert_frame_equal(pd.read_csv("run/summary.csv"), model.summary(), check_dtype=False)
    assert torchgom.load("run/model.safetensors").alpha_ == model.alpha_
    assert f"alpha = {model.alpha_:.4g}, by cross-validation" in ended.out
    assert all(word in ended.out for word in ("K = 3", "Covariates", "run (start with report.html)"))


def test_tensorboard_gets_the_curves_the_figures_and_the_memberships():
    run(f"{FIT} --model.n_profiles auto --model.alpha '[1,0,0.2]' --out run", draw=True).succeeded()
    logged, curve, by_k = events("run"), table("run/cv.csv").sort_index(), table("run/error_by_k.csv")
    assert [event.value for event in logged.Scalars("cv/alpha")] == pytest.approx([0, 0.2, 1])
    for name in curve:
        tag = f"cv/{name}" if name.startswith("score_") else f"cv/mae_{name}"
        assert [event.value for event in logged.Scalars(tag)] == pytest.approx(curve[name].tolist())
    for name in ("brier", "mae"):
        scalars = logged.Scalars(f"error_by_k/factor_model_{name}")
        assert {x.step: x.value for x in scalars} == pytest.approx(by_k[name].to_dict())
    assert {"figures/cv", "figures/item_probs", "figures/error_by_k"} <= set(logged.Tags()["images"])
    assert "_hparams_/session_start_info" in logged.PluginTagToContent("hparams")
    projected = np.loadtxt("run/tensorboard/00000/memberships/tensors.tsv")
    np.testing.assert_allclose(projected, table("run/memberships.csv"), atol=1e-6)
    assert "survey.csv: 121 subjects" in Path("run/report.html").read_text(encoding="utf-8")


def test_the_projector_gets_a_sample_of_whole_rows(monkeypatch):
    monkeypatch.setattr(board, "MOST_PROJECTED", 119)
    data = survey().astype(float).rename(index=lambda name: f"a\tb\n{name}")
    data.iloc[5] = np.nan
    data.to_csv("survey.csv")
    run(f"{QUICK} --out run").succeeded()
    labels = pd.read_csv("run/tensorboard/00000/memberships/metadata.tsv", sep="\t")
    assert labels.shape == (119, 2)
    assert "a b 0005" not in set(labels["id"])
    assert table("run/memberships.csv").isna().all(axis=1).tolist() == [row == 5 for row in range(121)]


def test_a_fixed_alpha_leaves_only_a_header_in_the_cv_table():
    run(f"{QUICK} --model.n_folds 2 --trainer.logger false --out run").succeeded()
    assert (
        Path("run/cv.csv").read_text()
        == "alpha,fold_1,fold_2,mean,smoothed,score_fold_1,score_fold_2,score_mean,score_smoothed\n"
    )
    assert names("run") == RESULTS - {"tensorboard"}


def test_bayes_writes_intervals():
    run(f"{QUICK} --model.method bayes --out run").succeeded()
    written, model = table("run/membership_intervals.csv"), torchgom.load("run/model.safetensors")
    assert written.index.equals(survey().index)
    for end, expected in zip(("lower", "upper"), model.membership_intervals(0.9), strict=True):
        np.testing.assert_allclose(written.filter(like=end), expected)


def test_the_bootstrap_is_that_of_the_python_api():
    run(f"{QUICK} --bootstrap 4 --out run").succeeded()
    model = torchgom.load("run/model.safetensors")
    expected = model.bootstrap(survey().filter(like="q"), survey().filter(like="x"), n_replicates=4)
    pd.testing.assert_frame_equal(pd.read_csv("run/bootstrap.csv"), expected, check_dtype=False)


def test_the_saved_config_repeats_the_fit_from_another_folder_but_does_not_overwrite(monkeypatch):
    run(
        f"{FIT} --model.alpha '[0,1]' --model.seed 7 --data.missing_values '{{q1: [9]}}' --out a --overwrite"
    ).succeeded()
    monkeypatch.chdir("a")
    assert "--overwrite" in run("fit --config config.yaml").message()
    run("fit --config config.yaml --out ../b").succeeded()
    assert Path("cv.csv").read_text() == Path("../b/cv.csv").read_text()
    assert_same_fit(".", "../b")


def test_the_model_flags_are_the_arguments_of_gom():
    printed = yaml.safe_load(run("fit --model.n_profiles 3 --print_config").succeeded().out)
    assert printed["model"] == {name: x for name, x in vars(torchgom.GoM(3)).items() if name in printed["model"]}
    assert set(printed["model"]) == set(torchgom.GoM.__init__.__annotations__) - {"return"}


def test_a_warning_is_one_plain_line():
    survey().assign(x9=1).to_csv("survey.csv")
    lines = run(f"{FIT} --out run").succeeded().err.splitlines()
    assert lines == [f"warning: {text}" for text in torchgom.load("run/model.safetensors").diagnostics()["warnings"]]
    assert sum("'x9'" in line for line in lines) == 1


@pytest.mark.parametrize("name", ["m.npy", "m.npz"])
def test_a_matrix_file_is_fitted_and_scored(name):
    matrix = survey().filter(like="q").to_numpy(np.uint8)
    np.save("m.npy", matrix)
    sparse.save_npz("m.npz", sparse.csr_array(matrix))
    np.save("x.npy", survey().filter(like="x").to_numpy())
    data = f"--data.path {name} --data.covariates_path x.npy"
    run(f"fit {data} --model.n_profiles 3 --model.alpha '[0.5,1]' --out run").succeeded()
    run(f"predict {data} --model_path run/model.safetensors --out scores.csv").succeeded()
    assert table("run/item_probs.csv").index[0] == "column_1"
    expected = torchgom.load("run/model.safetensors").transform(matrix, np.load("x.npy"))
    np.testing.assert_allclose(table("scores.csv"), expected, atol=1e-6)


def test_the_device_and_the_accelerator_complete_each_other(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)

    def settled(device, accelerator, devices):
        chosen = hardware.settled(TrainerFlags(accelerator=accelerator, devices=devices), device)
        return chosen.accelerator, chosen.devices

    assert settled("cpu", "auto", 2) == ("cpu", 2)
    assert settled("cuda:1", "gpu", "auto") == ("cuda", [1])
    assert settled("auto", "auto", "auto") == ("cuda", 1)
    with pytest.raises(torchgom.InputError, match="contradicts"):
        settled("cuda", "cpu", 1)
    with pytest.raises(torchgom.InputError, match="is one device"):
        settled("cuda:1", "auto", 2)


def test_the_timss_config_runs_as_it_stands(real_data, monkeypatch):
    assert (real_data / "timss2011" / "TIMSS11.RData").is_file()  # so nothing is downloaded
    monkeypatch.setenv("TORCHGOM_CACHE", str(real_data / "timss2011"))
    run(f"fit --config {shlex.quote(str(CONFIGS / 'timss.yaml'))}").succeeded()
    assert 0.2 < torchgom.load("runs/timss/model.safetensors").alpha_ < 0.7
    assert table("runs/timss/memberships.csv").shape == (620, 3)


SURVEYS = {
    "house_votes84.csv": "--data.id_column id --data.covariates party",
    "election.csv": "--data.responses MORALG..INTELB --data.covariates VOTE3..PARTY --data.nominal VOTE3",
    "pirls.csv": "--data.responses R31* --data.covariates country --data.missing_values 9 --data.weight_column studwgt",
    "drug_consumption.csv": "--data.responses Alcohol..VSA --data.covariates Age..SS",
    "timss07_rus.csv": "--data.id_column idstud",
    "EFC.sav": "--data.responses c82cop1..c90cop9 --data.covariates '[c160age,c161sex,c172code,e42dep,c12hour]'",
    "sample_missing.sav": "--data.responses mylabl,myord --data.covariates mynum",
    "tagged-na-int.dta": "",
}


@pytest.mark.parametrize("name", SURVEYS)
def test_a_real_survey_is_fitted_and_scored(name, real_data):
    path = real_data / "surveys" / name
    data = f"--data.path {shlex.quote(str(path))}"
    run(f"fit {data} {SURVEYS[name]} --model.n_profiles 2 --model.alpha 0.5 --out run").succeeded()
    run(f"predict {data} --model_path run/model.safetensors --out scores.csv").succeeded()
    fitted, scored = (pd.read_csv(file, index_col=0) for file in ("run/memberships.csv", "scores.csv"))
    assert len(fitted) == len(torchgom.read_table(path))
    assert scored.index.equals(fitted.index)
    np.testing.assert_allclose(fitted.dropna().sum(axis=1), 1, atol=1e-5)
    assert (scored - fitted).abs().mean().max() < 0.1
