import runpy
import sys

import pandas as pd
import pytest
import torch
import yaml
from PIL import Image
from samples import ROOT

import torchgom

SCRIPTS = ROOT / "scripts" / "paper"
CONFIGS = ROOT / "configs" / "paper"


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs a script in quick mode, and returns the rows that it measured."""

    def script(name, *options):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path), *map(str, options)])
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        assert "| --- |" in (tmp_path / f"{name}.md").read_text(encoding="utf-8")
        with Image.open(next(tmp_path.glob(f"{name}*.png"))) as figure:
            assert len(figure.getcolors()) > 10
        return pd.read_csv(tmp_path / f"{name}.csv")

    monkeypatch.syspath_prepend(SCRIPTS)
    threads = torch.get_num_threads()
    yield script
    torch.set_num_threads(threads)


def errors_of(rows):
    return rows.groupby("method")["pi_mae"].mean()


def test_the_cv_curve_has_a_true_error_at_each_alpha(run):
    rows = run("cv_curve", "--replicates", 2)
    assert rows.groupby("seed")["alpha"].apply(list).tolist() == [[0, 0.3, 1, 3]] * 2
    chosen = rows[rows["alpha"] == rows["chosen"]]
    assert chosen["pi_mae"].tolist() == pytest.approx(chosen["tuned_mae"].tolist(), abs=1e-3)


def test_covariates_beat_both_baselines_and_saved_rows_can_be_redrawn(run):
    rows = run("comparison")
    errors = errors_of(rows)
    assert errors[["CoGoM", "Bayes"]].max() < errors[["Responses SVD", "Joint MLE"]].min()
    pd.testing.assert_frame_equal(run("comparison", "--redraw"), rows)


def test_stacking_is_untuned_and_the_baseline_has_no_covariates(run):
    alphas = run("stacking").groupby("method")["alpha"].apply(set)
    assert (alphas["Stacked SVD"], alphas["Responses SVD"]) == ({1}, {0})


def test_heteropca_beats_stacking_under_unequal_noise(run):
    errors = errors_of(run("heteroskedastic"))
    assert errors["CoGoM"] < errors["Stacked SVD"]


def test_membership_error_falls_with_more_columns(run):
    errors = run("rates").query("series == 'columns'").pivot_table("pi_mae", "n_items", "method")
    assert (errors.iloc[1] < errors.iloc[0]).all()


def test_timss_has_three_profiles_and_gains_from_its_covariates(run, real_data):
    row = run("timss", "--data", real_data / "timss2011" / "TIMSS11.RData").iloc[0]
    assert row["K by parallel analysis"] == 3
    assert row["CV error at that α, grid on [0, 1]"] < row["CV error at α = 0"]


@pytest.mark.parametrize("options", [["--data", "absent.csv"], ["--data", __file__, "--replicates", 0], []])
def test_a_wrong_command_line_stops_before_any_work(run, options, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        run("timss", *options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_full_config_has_twenty_replicates_and_valid_methods(path):
    config = yaml.safe_load(path.read_text(encoding="utf-8"))
    assert config["replicates"] >= 20
    methods = [{"n_profiles": 2} | config["model"] | own for own in config["methods"].values()]
    models = [torchgom.GoM(**{name: x for name, x in method.items() if name != "covariates"}) for method in methods]
    assert "bayes" in {model.method for model in models}
