"""Loggers, callbacks and seed_everything, as a user of LightningCLI gives them."""

import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from cli_support import (  # noqa: F401
    FIT,
    QUICK,
    RESULTS,
    assert_same_fit,
    call,
    global_seeds_as_they_were,
    names,
    run,
    table,
    workspace,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgom
from torchgom.driver import fit_command

BRIEF = "--model.n_folds 2 --stability 0"
GRID = f"{FIT} --model.alpha '[0,0.3,1]' {BRIEF}"
LOOK = "--trainer.callbacks+=cli_saboteur.Look"
CONFIG = """
seed_everything: 7
trainer:
  logger:
    - class_path: lightning.pytorch.loggers.CSVLogger
      init_args: {save_dir: logs, name: null}
    - class_path: TensorBoardLogger
  callbacks:
    class_path: cli_saboteur.Look
"""


pytestmark = pytest.mark.usefixtures("global_seeds_as_they_were")


def seen():
    return json.loads(Path("0.json").read_text())


def flags_of(command):
    """What the fit would be given."""
    with patch.object(fit_command, "fit") as fit:
        run(f"{QUICK} --out run {command}").succeeded()
    return fit.call_args.args[0]


def test_a_logger_and_a_callback_get_each_fold_and_the_fitted_model():
    run(f"{GRID} --trainer.logger CSVLogger {LOOK} --trainer.callbacks+=Timer --out run").succeeded()
    assert names("run") == RESULTS - {"tensorboard", "stability.csv"} | {"lightning_logs"}
    model, logs = torchgom.load("run/model.safetensors"), Path("run/lightning_logs/version_0")
    lowest = torch.stack([model.cv_.mae.amin(1), model.cv_.score.amin(1)], 1)
    np.testing.assert_allclose(seen()["folds"], lowest)
    assert (seen()["alpha"], seen()["metrics"]["chosen/alpha"]) == (model.alpha_, model.alpha_)
    assert seen()["metrics"]["held_out/brier"] == model.diagnostics()["held_out"]["brier"]

    logged = pd.read_csv(logs / "metrics.csv", index_col="step")
    np.testing.assert_allclose(logged[["fold/mae", "fold/score"]].dropna(), lowest)
    np.testing.assert_allclose(logged["cv/mae_mean"].dropna(), table("run/cv.csv")["mean"])
    assert logged["chosen/alpha"].dropna().tolist() == [model.alpha_]
    assert yaml.safe_load((logs / "hparams.yaml").read_text())["n_folds"] == 2


def test_a_callback_has_the_default_logger_and_the_model_when_there_are_no_folds():
    run(f"{QUICK} {BRIEF} {LOOK} --out run").succeeded()
    assert (seen()["loggers"], seen()["folds"], seen()["alpha"]) == (["TensorBoardLogger"], [], 0.5)
    assert yaml.safe_load(Path("run/tensorboard/hparams.yaml").read_text())["chosen/method"] == "spectral"


def test_a_config_with_loggers_and_a_seed_is_repeated_by_the_saved_one(monkeypatch):
    Path("mine.yaml").write_text(CONFIG)
    run(f"{GRID} --config mine.yaml --out a").succeeded()
    first = seen()
    assert first["loggers"] == ["CSVLogger", "TensorBoardLogger"]
    assert first["drawn"] == torch.rand((), generator=torch.Generator().manual_seed(7)).item()
    assert torchgom.load("a/model.safetensors").seed == 7
    board = EventAccumulator("a/lightning_logs/version_0").Reload()
    assert {"fold/mae", "cv/score_mean", "chosen/alpha"} <= set(board.Tags()["scalars"])

    monkeypatch.chdir("a")
    run("fit --config config.yaml --out ../b").succeeded()
    assert seen() == first
    assert_same_fit(".", "../b")
    assert (names("../logs"), names("../b/lightning_logs")) == ({"version_0", "version_1"}, {"version_0"})


def test_lightnings_own_progress_bar_and_monitor_work(capsys):
    callbacks = "--trainer.callbacks '[TQDMProgressBar, DeviceStatsMonitor]' --trainer.callbacks.cpu_stats true"
    assert call(f"{GRID} {callbacks} --out run") == 0
    assert "Validation" in capsys.readouterr().out
    assert any("cpu_percent" in tag for tag in EventAccumulator("run/tensorboard").Reload().Tags()["scalars"])


@pytest.mark.parametrize(
    ("given", "has_board", "loggers"),
    [
        ("--trainer.logger true", True, []),
        ("--trainer.logger null", True, []),
        ("--trainer.logger=false", False, []),
        ("--trainer '{logger: false}'", False, []),
        ("--config mine.yaml --trainer.logger false", False, []),
        ("--trainer.logger CSVLogger --trainer.logger.name null", False, [None]),
        (
            "--trainer.logger+=CSVLogger --trainer.logger.name a --trainer.logger+=CSVLogger",
            False,
            ["a", "lightning_logs"],
        ),
        (
            "--config mine.yaml --trainer.logger+=CSVLogger --trainer.logger.name a",
            False,
            [None, "lightning_logs", "a"],
        ),
        ("-c '{trainer: {logger: CSVLogger}}' -c '{trainer: {logger: {init_args: {name: a}}}}'", False, ["a"]),
    ],
)
def test_the_forms_of_the_logger_flag_are_read_and_saved(given, has_board, loggers):
    Path("mine.yaml").write_text(CONFIG)
    flags = flags_of(given)
    Path("saved.yaml").write_text(flags.config)
    for one in (flags, flags_of("--config saved.yaml")):
        assert (one.has_board, [logger["init_args"]["name"] for logger in one.loggers]) == (has_board, loggers)


@pytest.mark.parametrize(
    ("given", "seeds"),
    [
        ("", (0, None)),
        ("--seed_everything 7", (7, 7)),
        ("--seed_everything 7 --model.seed 0", (0, 7)),
        ("--seed_everything true --model.seed 3", (3, 3)),
        ("--seed_everything false --model.seed 3", (3, None)),
        ("--model.seed 3 --seed_everything 7 --model.seed null", (7, 7)),
    ],
)
def test_the_fit_follows_seed_everything_unless_it_has_its_own_seed(given, seeds):
    flags = flags_of(given)
    Path("saved.yaml").write_text(flags.config)
    Path("printed.yaml").write_text(run(f"{QUICK} --out run {given} --print_config").succeeded().out)
    for one in (flags, flags_of("--config saved.yaml"), flags_of("--config printed.yaml")):
        assert (one.model.seed, one.global_seed) == seeds


def test_a_saved_config_takes_another_seed_and_a_seed_without_effect_is_a_warning():
    Path("saved.yaml").write_text(flags_of("--seed_everything 7").config)
    assert flags_of("--config saved.yaml --seed_everything 8").model.seed == 8
    ended = run(f"{QUICK} {BRIEF} --model.seed 3 --seed_everything 7 --trainer.logger false --out run").succeeded()
    assert "warning: The fit follows --model.seed 3" in ended.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--trainer.callbacks EarlyStopping", "--model.max_iter"),
        ("--trainer.callbacks+=ModelCheckpoint", "model.safetensors in --out"),
        ("--config '{trainer: {callbacks: [LearningRateMonitor]}}'", "no learning rate"),
        ("--trainer.callbacks Timer --trainer.callbacks.duration 00:00:01:00", "stops only training"),
        ("--trainer.callbacks DeviceStatsMonitor --trainer.logger false", "--trainer.logger is false"),
        ("--trainer.callbacks TQDMProgressBar", "--trainer.enable_progress_bar is false"),
        ("--trainer.callbacks cli_saboteur.AfterTraining", "never calls on_train_end"),
        ("--trainer.callbacks cli_saboteur.Stop", "needs after. Add --trainer.callbacks.after"),
        ("--trainer.callbacks Timer --trainer.callbacks.interval week", "cannot make lightning"),
        ("--trainer.callbacks absent.Mine", "PYTHONPATH"),
        ("--trainer.logger CSVLoger", "Lightning has no logger CSVLoger"),
        ("--trainer.logger CSVLogger,TensorBoardLogger", "as a list in brackets"),
        ("--config '{trainer: {logger: CSVLoger}}'", "Lightning has no logger CSVLoger"),
        ("--trainer.logger torch.nn.Linear", "no logger of lightning.pytorch"),
        ("--trainer.logger CSVLogger --trainer.logger.folder logs", "'folder'"),
        ("--trainer.logger.save_dir logs", "come after its name"),
        (
            "--trainer.logger TensorBoardLogger --trainer.logger.name tensorboard --trainer.logger.version ''",
            "kept for",
        ),
        ("--seed_everything -1", "from 0 to"),
    ],
)
def test_what_cannot_work_is_refused_before_the_data_are_read(flags, cause):
    with patch.object(fit_command, "load_survey", side_effect=AssertionError):
        assert cause in run(f"{QUICK} --out run {flags}").message()
    assert names(".") == {"survey.csv"}
