"""SLURM's variables, in one process. The runs of several tasks are in test_cli_ranks.py."""

import os
from unittest.mock import patch

import psutil
import pytest
import torch
from cli_support import QUICK, names, run, sbatch, srun, workspace  # noqa: F401

from torchgom import InputError
from torchgom.driver import hardware, launcher
from torchgom.driver.flags import TrainerFlags
from torchgom.driver.launcher import Launch

PTY = {"SLURM_PTY_PORT": "40000", "SLURM_JOB_NAME": "bash"}
SALLOC = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "interactive", "SLURM_NTASKS": "4"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}
NO_STEP = {"SLURM_NTASKS": "4", "SLURM_NNODES": "2", "SLURM_PROCID": "0"}


def under(variables):
    return patch.dict(os.environ, variables)


@pytest.mark.parametrize(
    ("variables", "has_terminal", "launch"),
    [
        pytest.param(sbatch(4) | {"MASTER_PORT": "1"}, False, None, id="sbatch without srun"),
        pytest.param(srun(0)[0] | {"SLURM_NTASKS": "4"}, False, None, id="one task of a larger job"),
        pytest.param(SALLOC, True, None, id="salloc"),
        pytest.param(SALLOC | {"SLURM_PROCID": "0", "SLURM_STEP_ID": "4294967290"}, False, None, id="salloc's step"),
        pytest.param(srun(0, 0)[0] | PTY, True, None, id="the shell of srun --pty"),
        pytest.param(srun(0, 0)[0] | PTY, False, Launch("srun", 2, 1, 2), id="srun from that shell"),
        pytest.param(srun(0, 0, 1)[2], False, Launch("srun", 3, 2, 1), id="unequal nodes"),
        pytest.param(
            srun(0, 0, 1, 1, 2)[2] | {"SLURM_STEP_TASKS_PER_NODE": "2(x2),1"},
            False,
            Launch("srun", 5, 3, 2),
            id="repeated sizes",
        ),
        pytest.param(srun(0, 1)[1] | TORCHRUN, False, Launch("torchrun", 8, 2, 4), id="srun torchrun"),
        pytest.param(NO_STEP, False, None, id="no step and no address"),
        pytest.param(NO_STEP | {"MASTER_PORT": "1"}, False, Launch("srun", 4, 2, 2), id="no step but an address"),
    ],
)
def test_only_the_tasks_of_srun_wait_for_each_other(variables, has_terminal, launch):
    with under(variables), patch.object(psutil.Process, "terminal", lambda _: "/dev/pts/0" if has_terminal else None):
        assert launcher.find() == launch


def exported(variables):
    """Nothing connects here: the variables are only read."""
    with patch.dict(os.environ, variables, clear=True):
        with launcher.as_under_torchrun():
            inside = dict(os.environ)
        assert os.environ == variables
    return inside


@pytest.mark.parametrize(("hosts", "first"), [("gpu[07-09,12],cpu3", "gpu07"), ("a[1],b[3-4]", "a1"), ("x,y", "x")])
def test_the_tasks_meet_at_the_first_node(hosts, first):
    tasks = [exported(task | {"SLURM_STEP_NODELIST": hosts}) for task in srun(0, 1, 0)]
    assert [task["RANK"] + task["LOCAL_RANK"] + task["GROUP_RANK"] for task in tasks] == ["000", "101", "210"]
    assert {(task["MASTER_ADDR"], task["MASTER_PORT"]) for task in tasks} == {(first, tasks[0]["MASTER_PORT"])}


def test_steps_and_jobs_get_their_own_ports_unless_one_is_given():
    task = srun(0, 0)[0]
    ports = {exported(task | other)["MASTER_PORT"] for other in ({}, {"SLURM_STEP_ID": "1"}, {"SLURM_JOB_ID": "4243"})}
    assert len(ports) == 3
    own = exported(task | {"MASTER_PORT": "2", "SLURM_CPUS_PER_TASK": "6"})
    assert (own["MASTER_ADDR"], own["MASTER_PORT"], own["OMP_NUM_THREADS"]) == ("127.0.0.1", "2", "6")


def test_a_batch_script_without_srun_runs_one_process_and_says_so():
    with under(sbatch(4)):
        ended = run(f"{QUICK} --stability 0 --trainer.logger false --out run").succeeded()
    assert "To use the 4 tasks of this SLURM job, begin with srun" in ended.out
    assert "model.safetensors" in names("run")


@pytest.mark.parametrize(
    ("variables", "flags", "cause"),
    [
        (srun(0, 0)[0], "--trainer.devices 3", "srun started 2 processes on 1 node, but --trainer.devices asks for 3"),
        (srun(0, 1)[0], "--trainer.devices 2", "give srun --ntasks-per-node 2"),
        (srun(0, 0)[0], "--trainer.num_nodes 2", "but --trainer.num_nodes is 2"),
        (sbatch(2), "--trainer.num_nodes 2", "Start it with srun --nodes 2"),
        (TORCHRUN, "--trainer.devices 2", "give torchrun --nproc-per-node 2"),
    ],
)
def test_flags_that_contradict_the_launcher_are_refused(variables, flags, cause):
    with under(variables):
        assert cause in run(f"{QUICK} {flags} --out run").message()


def test_each_task_must_see_the_gpus_of_its_node(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with under(srun(0, 0, 1, 1)[3]):
        assert hardware.settled(TrainerFlags(), "auto") == TrainerFlags("cuda", True, 2, 2, "ddp")
    with under(srun(0, 0, 0)[0]), pytest.raises(InputError, match="--gpus-per-node"):
        hardware.settled(TrainerFlags(), "auto")


def test_only_the_first_task_predicts():
    with under(srun(0, 0)[1]):
        ended = run("predict --model_path absent.safetensors --data.path survey.csv --out scores.csv")
    assert (ended.status, ended.out, ended.err, names(".")) == (0, "", "", {"survey.csv"})
