"""Several real processes, on loopback."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from cli_support import (
    FIT,
    LOOPBACK,
    PATIENCE,
    QUICK,
    RESULTS,
    assert_same_fit,
    free_port,
    names,
    run,
    spawn,
    srun,
    stop,
    survey,
    table,
    whole,  # noqa: F401
    workspace,  # noqa: F401
)

from torchgom.driver import processes


def assert_ends(rank):
    pid = int(Path(f"{rank}.pid").read_text())
    for _ in range(PATIENCE * 10):
        if not processes._is_running(pid):
            return
        time.sleep(0.1)
    raise AssertionError(f"rank {rank} outlived its run")


def test_three_uneven_ranks_give_the_answer_of_one():
    """Under srun, on two nodes of unequal size to which the tasks are dealt in turn."""
    data = survey().assign(w=np.linspace(0.5, 2, 121))
    data["q0"] = ["no", "yes"] * 55 + ["maybe"] * 11  # a level that only the last rank sees
    data.loc[data.index[::7], ["q1", "x1"]] = np.nan
    data.to_parquet("survey.parquet", row_group_size=25)
    command = f"{FIT} --data.path survey.parquet --data.weight_column w --bootstrap 3"
    alone = run(f"{command} --out one").succeeded()
    first, *rest = spawn(f"{command} --out three", variables=srun(0, 1, 0))
    assert (first.succeeded().out, first.err) == (alone.out.replace(" one", " three"), alone.err)
    assert [(ended.status, ended.out, ended.err) for ended in rest] == [(0, "", "")] * 2
    assert names("three") == names("one")
    assert_same_fit("one", "three", atol=1e-4)
    pd.testing.assert_frame_equal(table("one/bootstrap.csv"), table("three/bootstrap.csv"), atol=1e-4)


def test_two_nodes_intervals_and_row_numbers_are_joined():
    np.save("m.npy", survey().filter(like="q").to_numpy(float))
    command = "fit --data.path m.npy --model.n_profiles 2 --model.method bayes"
    run(f"{command} --out one").succeeded()
    first, second = spawn(f"{command} --trainer.num_nodes 2 --out two", ranks=2, by="NODE_RANK")
    assert "Results" in first.succeeded().out
    assert (second.status, second.out, second.err) == (0, "", "")
    pd.testing.assert_frame_equal(*(table(f"{out}/membership_intervals.csv") for out in ("one", "two")), atol=1e-3)


def test_a_mistake_in_another_ranks_rows_is_one_message():
    survey().assign(w=[1] * 120 + [-1]).to_csv("survey.csv")
    first, second = spawn(f"{QUICK} --data.weight_column w --trainer.devices 2 --out run", ranks=2)
    assert "On rank 1: The weights in 'w'" in first.message()
    assert second.err == ""
    assert not Path("run").exists()


def test_a_run_whose_second_rank_dies_fails_and_resumes(whole):  # noqa: F811
    command = f"{FIT} --trainer.devices 2 --out run {stop(after=3, rank=1)}"
    (ended,) = spawn(command)  # Lightning starts the second rank
    assert "Another process of this run stopped" in ended.message(status=1)
    assert names("run") == {".unfinished"}
    # Small folds are solved together, so the first rank may save the last two before it learns of the death.
    assert re.search("Resuming: [345] of 5", spawn(command, ranks=2)[0].succeeded().out)
    assert_same_fit("run", whole, atol=1e-4)


def test_the_tasks_of_srun_share_the_rows_the_loggers_and_the_fitted_model():
    command = f"{FIT} --model.n_folds 2 --stability 0 --trainer.logger CSVLogger --trainer.callbacks cli_saboteur.Look"
    first, second = spawn(f"{command} --out run", variables=srun(0, 0))
    assert "Results" in first.succeeded().out
    assert (second.status, second.out, second.err) == (0, "", "")
    seen = [json.loads(Path(f"{rank}.json").read_text()) for rank in range(2)]
    assert [one["n_memberships"] for one in seen] == [121, 61]
    assert seen[0]["folds"] == seen[1]["folds"] != []
    assert names("run/lightning_logs") == {"version_0"}


def test_no_rank_outlives_the_first():
    """It is the one task of an srun, which starts the second rank as it would anywhere."""
    command = f"{FIT} --trainer.devices 2 --out run {stop(after=1)} --trainer.callbacks+=cli_saboteur.WritePid"
    (ended,) = spawn(command, variables=srun(0))
    assert ended.status == -signal.SIGKILL
    assert_ends(rank=1)


def test_torchrun_needs_no_flags_and_no_library_speaks():
    launcher = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    command = f"{launcher} -m torchgom {QUICK} --trainer.enable_progress_bar false --out run"
    ended = subprocess.run(
        [sys.executable, *shlex.split(command)],
        env=os.environ | LOOPBACK | {"PYTHONWARNINGS": ""},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    alone = run(f"{QUICK} --out single").succeeded()
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, alone.out.replace("single", "run"), alone.err)
    assert names("run") == RESULTS | {"figures"}
    assert_same_fit("run", "single", atol=1e-4)
