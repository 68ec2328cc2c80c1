"""Whether torchrun or SLURM's srun started this process among others, read from their variables without torch."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psutil

_FIRST_SPECIAL_STEP = 0xFFFFFFF0
"""From here up, SLURM's step numbers stand for the batch script, the shell of salloc and the like."""
_FIRST_PORT, _N_PORTS, _PORTS_A_JOB = 15_000, 15_000, 31


@dataclass(frozen=True)
class Launch:
    """The processes that a launcher has started."""

    launcher: str
    world_size: int
    n_nodes: int
    on_this_node: int

    def __str__(self) -> str:
        nodes = f"{self.n_nodes} node{'s' * (self.n_nodes > 1)}"
        return f"{self.launcher} started {self.world_size} process{'es' * (self.world_size > 1)} on {nodes}"


def find() -> Launch | None:
    """None if any further processes are ours to start. torchrun comes first, since srun may have started it."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        world_size, here = int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
        return Launch("torchrun", world_size, int(os.environ.get("GROUP_WORLD_SIZE", world_size // here)), here)
    if _n_tasks() > 1 and _is_task():
        sizes = _tasks_by_node()
        return Launch("srun", _n_tasks(), len(sizes), sizes[int(_slurm("NODEID") or 0)])
    return None


def in_slurm_job() -> bool:
    return bool(_slurm("JOB_ID", "NTASKS"))


def idle_tasks() -> int:
    """How many tasks of a SLURM job are there for the asking, if this command was started without srun."""
    return 0 if find() or _is_task() else _n_tasks()


@contextmanager
def as_under_torchrun() -> Iterator[None]:
    """Give a task of srun the variables that torchrun would set, so that all that follows knows one launcher only."""
    launch = find()
    if launch is None or launch.launcher != "srun":
        yield
        return
    defaults = {
        "MASTER_ADDR": "127.0.0.1" if launch.n_nodes == 1 else _first_host(),
        "MASTER_PORT": str(_port()),
        "OMP_NUM_THREADS": _slurm("CPUS_PER_TASK") or "1",
    }
    place = {
        "RANK": os.environ["SLURM_PROCID"],
        "LOCAL_RANK": _slurm("LOCALID", "PROCID"),
        "GROUP_RANK": _slurm("NODEID") or "0",
        "WORLD_SIZE": str(launch.world_size),
    }
    before = dict(os.environ)
    os.environ.update(defaults | before | place)
    try:
        yield
    finally:
        for name in (defaults | place).keys() - before.keys():
            os.environ.pop(name, None)
        os.environ.update(before)


def _slurm(*names: str) -> str:
    """The first of these variables that is set, or the empty string."""
    return next(filter(None, (os.environ.get(f"SLURM_{name}") for name in names)), "")


def _n_tasks() -> int:
    return int(_slurm("STEP_NUM_TASKS", "NTASKS") or 1)


def _is_task() -> bool:
    """Whether srun started this command. A batch script and an interactive shell see SLURM_NTASKS too."""
    if not _slurm("PROCID") or _in_interactive_shell():
        return False
    if _slurm("STEP_ID", "STEPID", "STEP_NUM_TASKS"):  # only srun sets these
        return int(_slurm("STEP_ID", "STEPID") or 0) in range(_FIRST_SPECIAL_STEP)
    if os.environ.get("ENVIRONMENT") == "BATCH" or _slurm("JOB_NAME") in ("bash", "interactive"):
        return False
    # Only some of the variables were passed on, as into a container. The first task must then be told to meet others.
    return _slurm("PROCID") != "0" or "MASTER_PORT" in os.environ or "MASTER_ADDR" in os.environ


def _in_interactive_shell() -> bool:
    """That of `srun --pty`. A further srun from that shell passes on its variables, but not its terminal."""
    is_the_task = _slurm("TASK_PID") == str(os.getpid())
    return bool(_slurm("PTY_PORT")) and not is_the_task and psutil.Process().terminal() is not None


def _tasks_by_node() -> list[int]:
    """SLURM writes [2, 2, 2, 1] as "2(x3),1". Without that list, the tasks are taken to be spread evenly."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", _slurm("STEP_TASKS_PER_NODE", "TASKS_PER_NODE"))
    sizes = [int(size) for size, times in runs for _ in range(int(times or 1))]
    if sum(sizes) == _n_tasks():
        return sizes
    n_nodes = int(_slurm("STEP_NUM_NODES", "NNODES", "JOB_NUM_NODES") or 1)
    return [len(range(node, _n_tasks(), n_nodes)) for node in range(n_nodes)]


def _first_host() -> str:
    """Where rank 0 runs: "gpu07" of "gpu[07-09,12],cpu3"."""
    hosts = _slurm("STEP_NODELIST", "NODELIST", "JOB_NODELIST") or "127.0.0.1"
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", hosts).split(",")[0]


def _port() -> int:
    """The same for all the tasks of a step, and another for the steps and jobs that may share their node."""
    job, step = int(_slurm("JOB_ID") or 0), int(_slurm("STEP_ID", "STEPID") or 0)
    return _FIRST_PORT + (job * _PORTS_A_JOB + step) % _N_PORTS
