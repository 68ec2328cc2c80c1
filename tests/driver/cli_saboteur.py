"""A callback that stops a run from within, at a known point."""

import os
import signal
from pathlib import Path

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
