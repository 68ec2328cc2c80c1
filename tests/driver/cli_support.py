"""Running the command: in this process, or in real ones that are forked to spare each the import of Lightning."""

import io
import json
import multiprocessing
import os
import random
import shlex
import signal
import socket
import sys
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch

import torchgom
from torchgom.driver.main import main
from torchgom.report import page

FIT = "fit --data.path survey.csv --data.id_column id --data.covariates 'x*' --model.n_profiles 3"
QUICK = f"{FIT} --model.alpha 0.5"
TABLES = {
    "memberships.csv",
    "item_probs.csv",
    "covariate_means.csv",
    "cv.csv",
    "item_fit.csv",
    "stability.csv",
    "summary.csv",
}
RESULTS = TABLES | {"model.safetensors", "config.yaml", "report.html", "tensorboard"}
PATIENCE = 240
"""Seconds after which a process counts as hung."""
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1], "OMP_NUM_THREADS": "1"}


@dataclass
class Ended:
    status: int
    out: str
    err: str

    def succeeded(self):
        assert self.status == 0, self.err
        return self

    def message(self, status=2):
        """The one line of a run that failed."""
        assert self.status == status, self.err
        (line,) = self.err.splitlines()
        assert line.startswith("error: ")
        return line


def survey(n=121, seed=0):
    drawn = torchgom.simulate(n, 24, 4, 3, seed=seed)
    items = pd.DataFrame(drawn.responses.numpy().astype(int)).add_prefix("q")
    covariates = pd.DataFrame(drawn.covariates.double().numpy().round(3)).add_prefix("x")
    return pd.concat([items, covariates], axis=1).set_axis(pd.Index([f"{row:04}" for row in range(n)], name="id"))


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """A working folder that holds survey.csv."""
    monkeypatch.chdir(tmp_path)
    survey().to_csv("survey.csv")


@pytest.fixture
def global_seeds_as_they_were():
    """After a test of --seed_everything."""
    python, numpy = random.getstate(), np.random.get_state()
    with patch.dict(os.environ), torch.random.fork_rng(devices=[]):
        yield
    random.setstate(python)
    np.random.set_state(numpy)


_WHOLE = []


@pytest.fixture
def whole(tmp_path_factory):
    """The results of `FIT`, left to run to its end in one process. All the test files share one such run."""
    if not _WHOLE:
        folder = tmp_path_factory.mktemp("whole")
        with chdir(folder):
            survey().to_csv("survey.csv")
            run(f"{FIT} --out run").succeeded()
        _WHOLE.append(folder / "run")
    return _WHOLE[0]


def call(command, *, draw=False):
    """Drawing the report takes longer than these fits do, so it is left out unless asked for."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(sys, "argv", ["torchgom", *shlex.split(command)]))
        stack.enter_context(patch.object(sys, "warnoptions", []))
        if not draw:
            stack.enter_context(patch.object(page, "figures", lambda *_, **__: {}))
            stack.enter_context(patch.object(page, "write_report", lambda path, *_, **__: path.touch()))
        try:
            return main()
        except SystemExit as stop:
            return stop.code


def run(command, *, draw=False):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = call(f"{command}{_without_bars(command)}", draw=draw)
    return Ended(status, out.getvalue(), err.getvalue())


def spawn(command, ranks=1, *, by="LOCAL_RANK", variables=None, kill_at_move=None):
    """Run in `ranks` real processes, told apart `by` a variable as on a cluster. Returns how each ended.

    In place of both, `variables` has a dictionary for each process.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["torchgom.driver.cli", "torchgom.driver.trainer", "torch._dynamo", "torch.utils.tensorboard", "pytest"]
    )
    path = os.pathsep.join([str(Path(__file__).parent), str(Path(torchgom.__file__).parents[1])])
    shared = LOOPBACK | {"MASTER_PORT": str(free_port()), "PYTHONPATH": path}
    places = [shared | own for own in variables or [{by: str(rank)} if ranks > 1 else {} for rank in range(ranks)]]
    command += _without_bars(command)
    processes = [context.Process(target=_process, args=(command, *x, kill_at_move)) for x in enumerate(places)]
    for process in processes:
        process.start()
    try:
        for process in processes:
            process.join(PATIENCE)
            assert process.exitcode is not None, "the run hung"
            if process.exitcode:  # a launcher ends the rest
                break
    finally:
        for process in processes:
            process.kill()
            process.join()
    return [
        Ended(process.exitcode, *(Path(f"{rank}.{stream}").read_text() for stream in ("out", "err")))
        for rank, process in enumerate(processes)
    ]


def _without_bars(command):
    return " --trainer.enable_progress_bar false" if command.startswith(("fit", "predict")) else ""


def _process(command, rank, environment, kill_at_move):
    os.environ.update(environment)
    torch.set_num_threads(1)  # torch was imported before OMP_NUM_THREADS was set, and ranks would fight over the cores
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number, stream in ((1, "out"), (2, "err")):
        os.dup2(os.open(f"{rank}.{stream}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND), number)
    if kill_at_move:

        def kill(event, arguments):
            if event == "shutil.move" and Path(arguments[0]).name == kill_at_move:
                signal.raise_signal(signal.SIGKILL)

        sys.addaudithook(kill)
    sys.exit(call(command))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def sbatch(n_tasks):
    """SLURM's variables in a batch script."""
    job = {"JOB_ID": 4242, "JOB_NAME": "job.sh", "NTASKS": n_tasks, "TASKS_PER_NODE": n_tasks, "NNODES": 1}
    job |= {"NODELIST": "127.0.0.1", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {f"SLURM_{name}": str(value) for name, value in job.items()} | {"ENVIRONMENT": "BATCH"}


def srun(*nodes):
    """SLURM's variables in each task that srun starts from a batch script. `nodes` has the node of each."""
    sizes = [nodes.count(node) for node in sorted(set(nodes))]
    step = {"STEP_ID": 0, "STEP_NUM_TASKS": len(nodes), "STEP_NUM_NODES": len(sizes), "NNODES": len(sizes)}
    step |= {"STEP_TASKS_PER_NODE": ",".join(map(str, sizes)), "STEP_NODELIST": "127.0.0.1"}
    tasks = [{"PROCID": at, "NODEID": node, "LOCALID": nodes[:at].count(node)} for at, node in enumerate(nodes)]
    return [sbatch(len(nodes)) | {f"SLURM_{name}": str(x) for name, x in (step | task).items()} for task in tasks]


def stop(**arguments):
    """Flags that add a `cli_saboteur.Stop`."""
    return "--trainer.callbacks+=" + shlex.quote(
        json.dumps({"class_path": "cli_saboteur.Stop", "init_args": arguments})
    )


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def table(path):
    frame = torchgom.read_table(path)
    return frame.set_index(frame.columns[0])


def assert_same_fit(first, second, atol=1e-6):
    for name in ("memberships.csv", "item_probs.csv"):
        ours, theirs = table(f"{first}/{name}"), table(f"{second}/{name}")
        assert ours.index.equals(theirs.index)
        np.testing.assert_allclose(ours, theirs, atol=atol)
    models = [torchgom.load(f"{folder}/model.safetensors") for folder in (first, second)]
    assert models[0].alpha_ == pytest.approx(models[1].alpha_)
    assert models[0].pure_subjects_.tolist() == models[1].pure_subjects_.tolist()
    pd.testing.assert_frame_equal(*(model.to_frames()["memberships"] for model in models), atol=atol)
