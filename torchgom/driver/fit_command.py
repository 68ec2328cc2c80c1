"""`torchgom fit`: all that can go wrong without Lightning, and then the run."""

from dataclasses import asdict, replace

from torchgom.driver import hardware
from torchgom.driver.console import Console
from torchgom.driver.flags import FitFlags
from torchgom.driver.folder import RunFolder
from torchgom.driver.survey import load_survey
from torchgom.model import GoM


def fit(flags: FitFlags, folder: RunFolder) -> None:
    model = GoM(**asdict(flags.model))
    where = hardware.settled(flags.trainer, flags.model.device)
    console = Console(speaks=True)
    try:
        with console.listening(where.enable_progress_bar):
            survey = None
            if (where.devices, where.num_nodes) == (1, 1):  # several processes first have to learn their rows
                folder.claim(flags.data.files)
                survey = load_survey(flags.data)
            from torchgom.driver.trainer import run

            run(model, replace(flags, trainer=where), survey, folder, console)
    finally:
        folder.release()
