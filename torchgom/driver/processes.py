"""Several processes fail as one: promptly, with one message, and with none left behind."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import Popen
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

_PARENT = "TORCHGOM_PARENT_PID"
_POLL_SECONDS = 0.2
_COURTESY_SECONDS = 10.0
_LOST = "Another process of this run stopped. The same command resumes from the finished folds."


class LostProcessError(RuntimeError):
    """A process died, or could not be reached."""


def is_first_rank() -> bool:
    """By the launcher's variables, since there may be no process group."""
    return next(filter(None, map(os.environ.get, ("RANK", "LOCAL_RANK", "SLURM_PROCID"))), "0") == "0"


def let_first_rank_speak() -> None:
    """Wait for the first rank to report a failure, whereupon the launcher ends this process.

    A launcher ends every rank when one exits, so leaving at once could cut that report short. A rank that outlives
    the wait has failed alone, or is on another node, and should speak for itself.
    """
    if not is_first_rank():
        time.sleep(_COURTESY_SECONDS)


def die_with_parent() -> None:
    """In a process that `supervised` started: leave when the first one is gone, even before the ranks have met."""
    if _PARENT not in os.environ:
        return
    parent = int(os.environ[_PARENT])

    def watch() -> None:
        while _is_running(parent):
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _is_running(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


@contextmanager
def supervised(trainer: "Trainer") -> Iterator[None]:
    """Run the block in all of `trainer`'s processes. Unless a launcher has, start those of this node, and end them.

    Lightning would start them itself, but answers the death of one by killing the rest without a word.
    """
    import torch.distributed as dist

    cluster = getattr(trainer.strategy, "cluster_environment", None)
    if cluster is None:
        yield
        return
    over, before = threading.Event(), dict(os.environ)
    children: list[Popen[bytes]] = []
    try:
        if not cluster.creates_processes_externally:  # LOCAL_RANK then tells Lightning that it does
            os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port), LOCAL_RANK="0")
            for rank in range(1, trainer.num_devices):
                place = {"LOCAL_RANK": str(rank), _PARENT: str(os.getpid())}
                children.append(Popen([sys.executable, "-m", "torchgom", *sys.argv[1:]], env=os.environ | place))
            threading.Thread(target=_watch, args=(children, over), daemon=True).start()
        yield
        over.set()
        dist.destroy_process_group()
        for child in children:
            child.wait()
    except dist.DistError as error:
        raise LostProcessError(f"The processes could not reach each other: {str(error).splitlines()[0]}") from error
    except RuntimeError as error:  # which is all that gloo raises for a closed connection
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals["__name__"].startswith(dist.__name__):
            raise LostProcessError(_LOST) from error
        raise
    finally:
        over.set()
        _kill(children)
        for name in os.environ.keys() - before.keys():
            del os.environ[name]


def _kill(children: list[Popen[bytes]]) -> None:
    for child in children:
        child.kill()
        child.wait()


def _watch(children: list[Popen[bytes]], over: threading.Event) -> None:
    """The main thread may be waiting for a dead rank, where no exception can reach it."""
    while not over.wait(_POLL_SECONDS):
        if any(child.poll() for child in children):
            _kill(children)
            if not over.wait(1.0):  # time for the main thread to notice, and to report, by itself
                print(f"error: {_LOST}", file=sys.stderr, flush=True)
                os._exit(1)
