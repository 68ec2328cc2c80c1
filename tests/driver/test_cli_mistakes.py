from pathlib import Path

import pytest
from cli_support import QUICK, names, run, workspace  # noqa: F401


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--model.n_profile 3", "no option --model.n_profile. The nearest names are '--model.n_profiles'"),
        ("--alpha 1", "'--model.alpha'"),
        ("--model.alpha -1", "not negative"),
        ("--model.n_profiles 100", "impossible"),
        ("--model.n_folds many", "--model.n_folds must be a whole number; got many"),
        ("--data.responses q1 q2", "one quoted word"),
        ("--data.covariates x11", "The nearest names are 'x1'"),
        ("--data.path surveys.csv", "'survey.csv'"),
        ("--trainer.accelerator mps", "float64"),
        ("--trainer.devices 0", "from 1 up"),
        ("--trainer.strategy fsdp", "auto or ddp"),
        ("--bootstrap 1", "number of replicates"),
        ("--config absent.yaml", "absent.yaml"),
        ("--out survey.csv", "is a file"),
        ("--out survey.csv/run", "cannot be written"),
    ],
)
def test_a_mistake_is_one_message_and_leaves_nothing_behind(flags, cause):
    ended = run(f"{QUICK} --out runs/run {flags}")
    assert cause in ended.message()
    assert (ended.out, names(".")) == ("", {"survey.csv"})


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (b"model: [1,\n", "not valid YAML"),
        (b"model:\n  alfa: 1\n", "'--model.alpha'"),
        (b"- model\n", "must hold keys"),
        (b"data:\n  responses: [no, q1]\n", "put quotes"),
        ("out: run".encode("utf-16"), "not UTF-8"),
    ],
)
def test_a_mistake_in_a_config_is_one_message(config, cause):
    Path("config.yaml").write_bytes(config)
    assert cause in run(f"{QUICK} --out run --config config.yaml").message()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train", "torchgom fit or torchgom predict"),
        ("fit", "needs --out and --model.n_profiles"),
        ("fit --model.n_profiles 3 --out run", "--data.path"),
        ("predict --model_path survey.csv --data.path survey.csv --out s.csv", "not a torchgom model"),
    ],
)
def test_an_incomplete_command_says_what_it_needs(command, cause):
    assert cause in run(command).message()


def test_help_and_version():
    assert "predict" in run("").succeeded().out
    assert "torchgom 0." in run("--version").succeeded().out
    assert "--model.alpha" not in run("predict --help").succeeded().out
