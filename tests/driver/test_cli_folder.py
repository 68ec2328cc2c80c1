"""A used folder, and runs that are cut short."""

import errno
import signal
from pathlib import Path
from unittest.mock import patch

import pytest
from cli_support import FIT, QUICK, RESULTS, assert_same_fit, names, run, spawn, stop, survey, whole, workspace  # noqa: F401

from torchgom.driver import trainer
from torchgom.driver.folder import RunFolder
from torchgom.selection.alpha import AlphaSearch
from torchgom.selection.candidates import _Trials

GRID = f"{FIT} --model.alpha '[0,1]' --model.n_folds 2"


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and ".unfinished" not in path.parts)
    return {path: path.read_bytes() for path in files}


def on_a_full_disk(command):
    with patch.object(trainer, "log_fit", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert "No space left" in run(command).err.splitlines()[-1]


def test_results_are_replaced_only_when_asked_and_only_by_whole_ones():
    Path("run/tensorboard").mkdir(parents=True)
    theirs = [Path("run/notes.txt"), Path("run/tensorboard/notes.txt")]
    for path in theirs:
        path.write_text("mine")
    run(f"{QUICK} --bootstrap 3 --out run").succeeded()
    before = contents("run")
    assert "--overwrite" in run(f"{GRID} --out run").message()
    assert "impossible" in run(f"{GRID} --model.n_profiles 99 --out run --overwrite").message()
    on_a_full_disk(f"{GRID} --out run --overwrite")
    assert "--overwrite" in run(f"{GRID} --out run").message()
    assert contents("run") == before

    run(f"{GRID} --out run --overwrite").succeeded()
    assert names("run") == RESULTS | {"notes.txt"}
    assert [path.read_text() for path in theirs] == ["mine", "mine"]
    (events,) = Path("run/tensorboard").glob("events.*")
    assert events not in before


def test_the_data_are_never_replaced_by_a_result():
    Path("survey.csv").rename("cv.csv")
    assert "is the data" in run(f"{QUICK} --data.path cv.csv --out . --overwrite").message()


def test_a_folder_that_another_run_is_using_is_refused():
    other = RunFolder("run", False)
    other.claim([])
    assert "Another run" in run(f"{QUICK} --out run --overwrite").message()
    assert other.stage.is_dir()
    other.release()
    run(f"{QUICK} --out run").succeeded()


@pytest.mark.parametrize(
    ("how", "after", "status"), [("SIGKILL", 3, -signal.SIGKILL), ("SIGTERM", 2, -signal.SIGTERM), ("SIGINT", 5, 130)]
)
def test_a_stopped_run_resumes_from_its_folds_with_the_same_answer(how, after, status, whole):  # noqa: F811
    command = f"{FIT} --out run {stop(after=after, how=how)}"
    (ended,) = spawn(command)
    assert ended.status == status
    assert "Traceback" not in ended.err
    assert names("run") == {".unfinished"}
    with patch.object(AlphaSearch, "_score", autospec=True, side_effect=AlphaSearch._score) as scored:
        assert f"Resuming: {after} of 5" in run(command).succeeded().out
    assert scored.call_count == 5 - after
    assert names("run") == RESULTS
    assert_same_fit("run", whole)


def test_a_run_killed_while_publishing_is_finished_by_the_same_command():
    assert spawn(f"{GRID} --out run", kill_at_move="model.safetensors")[0].status == -signal.SIGKILL
    assert "model.safetensors" not in names("run")
    assert "Resuming: 2 of 2" in run(f"{GRID} --out run").succeeded().out
    assert names("run") == RESULTS
    assert len(list(Path("run/tensorboard").glob("events.*"))) == 1


@pytest.mark.parametrize("change", ["seed", "columns", "one value", "damage"])
def test_folds_are_not_reused_after_a_change(change):
    on_a_full_disk(f"{GRID} --out run")
    assert Path("run/.unfinished/folds.json").is_file()
    flags = {"seed": "--model.seed 1", "columns": "--data.responses q0..q20"}.get(change, "")
    if change == "one value":
        data = survey()
        data.iloc[60, 3] = 1 - data.iloc[60, 3]
        data.to_csv("survey.csv")
    if change == "damage":
        Path("run/.unfinished/folds.json").write_text('{"key":')
    assert "Resuming" not in run(f"{GRID} {flags} --out run").succeeded().out


def test_a_comparison_of_models_resumes_at_the_candidate_where_it_stopped():
    command, score = f"{FIT} --model.n_profiles '[2,3,4]' --model.n_folds 2 --stability 0", _Trials._score

    def interrupted(self, model):
        if model.k == 4:
            raise KeyboardInterrupt
        return score(self, model)

    with patch.object(_Trials, "_score", interrupted):
        assert run(f"{command} --out run").status == 130
    with patch.object(_Trials, "_score", autospec=True, side_effect=score) as scored:
        assert "Resuming: 2 of the candidates" in run(f"{command} --out run").succeeded().out
    assert scored.call_count == 1
    assert names("run") == RESULTS - {"stability.csv"} | {"candidates.csv"}
    run(f"{command} --out whole").succeeded()
    assert_same_fit("run", "whole")
    assert Path("run/candidates.csv").read_text() == Path("whole/candidates.csv").read_text()
