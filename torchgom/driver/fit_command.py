"""`torchgom fit`: all that can go wrong without a Trainer, and then the run."""

from dataclasses import asdict, replace
from typing import Any

from torchgom._messages import warn
from torchgom.driver import hardware, launcher
from torchgom.driver.console import Console
from torchgom.driver.flags import N_GLOBAL_SEEDS, FitFlags
from torchgom.driver.folder import RunFolder
from torchgom.driver.survey import load_survey
from torchgom.model import GoM


def fit(flags: FitFlags, folder: RunFolder) -> None:
    model = GoM(**asdict(flags.model))
    where = hardware.settled(flags.trainer, flags.model.device)
    console = Console(speaks=True)
    try:
        with console.listening(where.enable_progress_bar):
            _warn_of_unused_seed(flags)
            loggers, callbacks = _add_ons(flags, folder)
            survey = None
            if (where.devices, where.num_nodes) == (1, 1):  # several processes first have to learn their rows
                if (n_tasks := launcher.idle_tasks()) > 1:
                    console.say(f"Running one process. To use the {n_tasks} tasks of this SLURM job, begin with srun.")
                folder.claim(flags.data.files)
                survey = load_survey(flags.data)
            from torchgom.driver.trainer import run

            run(model, replace(flags, trainer=where), survey, folder, console, loggers, callbacks)
    finally:
        folder.release()


def _warn_of_unused_seed(flags: FitFlags) -> None:
    if flags.global_seed not in (None, flags.model.seed % N_GLOBAL_SEEDS):
        warn(
            f"The fit follows --model.seed {flags.model.seed}, and --seed_everything {flags.global_seed} has no effect "
            "on it. Add --model.seed null for it to follow --seed_everything."
        )


def _add_ons(flags: FitFlags, folder: RunFolder) -> tuple[list[Any], list[Any]]:
    """The user's loggers and callbacks. They are made after the global generators are seeded, as by LightningCLI."""
    if flags.global_seed is not None:
        from lightning.pytorch import seed_everything

        seed_everything(flags.global_seed, workers=True)
    if not (flags.loggers or flags.callbacks):
        return [], []
    from torchgom.driver.add_ons import make_callbacks, make_loggers

    has_logger, has_bars = flags.has_board or bool(flags.loggers), flags.trainer.enable_progress_bar
    return make_loggers(flags.loggers, folder.path), make_callbacks(flags.callbacks, has_logger, has_bars)
