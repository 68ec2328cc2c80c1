"""Several processes fail as one: promptly, with one message, and with none left behind."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import Popen
from typing import TYPE_CHECKING

import psutil
import torch.distributed as dist

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

_PARENT = "TORCHGOM_PARENT_PID"
_POLL_SECONDS = 0.2
_COURTESY_SECONDS = 10.0
_LOST = "Another process of this run stopped. The same command resumes from the finished folds."
_SIGNS_OF_LOSS = ("gloo", "NCCL", "Connection closed", "Connection reset", "Broken pipe")


class LostProcessError(RuntimeError):
    """A process died, or could not be reached."""


def let_first_rank_speak() -> None:
    """Wait for the first rank to report a failure, whereupon the launcher ends this process.

    A launcher ends every rank when one exits, so leaving at once could cut that report short. A rank that outlives
    the wait has failed alone, or is on another node, and should speak for itself.
    """
    ranks = (os.environ.get(name) for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID"))  # there may be no group yet
    if next(filter(None, ranks), "0") != "0":
        time.sleep(_COURTESY_SECONDS)


def die_with_parent() -> None:
    """In a process that Lightning started: leave when the first one is gone, even before the ranks have met."""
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
    """Watch the processes that `trainer` starts within the block, and see them all ended when it is left."""
    if trainer.strategy.launcher is None:
        yield
        return
    os.environ[_PARENT] = str(os.getpid())
    over = threading.Event()
    threading.Thread(target=_watch_children, args=(trainer, over), daemon=True).start()
    try:
        yield
    except BaseException as error:
        over.set()
        _kill_children(trainer)
        if isinstance(error, dist.DistError):
            raise LostProcessError(f"The processes could not reach each other: {str(error).splitlines()[0]}") from error
        if isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS_OF_LOSS):
            raise LostProcessError(_LOST) from error
        raise
    finally:
        over.set()
        del os.environ[_PARENT]
    dist.destroy_process_group()
    for child in _release_children(trainer):
        child.wait()


def _children(trainer: "Trainer") -> list[Popen[bytes]]:
    return getattr(trainer.strategy.launcher, "procs", [])


def _release_children(trainer: "Trainer") -> list[Popen[bytes]]:
    """Take them from Lightning, whose own watcher answers a child's death by killing this process without a word."""
    children = _children(trainer).copy()
    _children(trainer).clear()
    return children


def _kill_children(trainer: "Trainer") -> None:
    for child in _release_children(trainer):
        child.kill()
        child.wait()


def _watch_children(trainer: "Trainer", over: threading.Event) -> None:
    """The main thread may be waiting for a dead rank, where no exception can reach it."""
    while not over.wait(_POLL_SECONDS):
        if any(child.poll() for child in _children(trainer)) and not trainer.interrupted:
            _kill_children(trainer)
            if not over.wait(1.0):  # time for the main thread to notice, and to report, by itself
                print(f"error: {_LOST}", file=sys.stderr, flush=True)
                os._exit(1)
