"""Callbacks as a user would write them: to watch a run, or to stop it from within at a known point."""

import json
import os
import signal
from pathlib import Path

import torch
from lightning.pytorch import Callback


class Stop(Callback):
    """Signals its own process after a number of folds, but only in the first run in a working folder."""

    def __init__(self, after: int, rank: int = 0, how: str = "SIGKILL"):
        self.after, self.rank, self.how = after, rank, how

    def on_validation_batch_end(self, trainer, pl_module, outputs, batch, batch_idx, dataloader_idx=0):
        if (batch_idx + 1, trainer.global_rank) == (self.after, self.rank) and not Path("stopped").exists():
            Path("stopped").touch()
            signal.raise_signal(getattr(signal, self.how))


class WritePid(Callback):
    def setup(self, trainer, pl_module, stage):
        Path(f"{trainer.global_rank}.pid").write_text(str(os.getpid()))


class Look(Callback):
    """Writes down what it sees, in a file for each rank."""

    def __init__(self):
        self.seen = {"folds": [], "drawn": torch.rand(()).item()}

    def setup(self, trainer, pl_module, stage):
        self.seen["loggers"] = [type(logger).__name__ for logger in trainer.loggers]

    def on_validation_batch_end(self, trainer, pl_module, outputs, batch, batch_idx, dataloader_idx=0):
        assert outputs == trainer.callback_metrics
        self.seen["folds"].append([float(outputs[name]) for name in ("fold/mae", "fold/score")])

    def on_validation_epoch_end(self, trainer, pl_module):
        self.seen |= {"alpha": pl_module.gom.alpha_, "n_memberships": len(pl_module.gom.memberships_)}
        self.seen["metrics"] = {name: float(value) for name, value in trainer.callback_metrics.items()}

    def on_validation_end(self, trainer, pl_module):
        Path(f"{trainer.global_rank}.json").write_text(json.dumps(self.seen))


class AfterTraining(Callback):
    def on_train_end(self, trainer, pl_module):
        raise AssertionError("a fit has no training loop")
