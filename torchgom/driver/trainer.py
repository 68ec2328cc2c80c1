"""The `--trainer.*` flags, and the two commands. LightningCLI makes a subcommand of each method that it is told of."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchgom._messages import InputError, recording
from torchgom.driver import hardware, predicting, processes
from torchgom.driver.board import write_board
from torchgom.driver.console import Console, progress_bars
from torchgom.driver.datamodule import SurveyData
from torchgom.driver.folder import RunFolder
from torchgom.driver.module import GoMModule
from torchgom.driver.rank_files import join_parts, write_part
from torchgom.driver.results import write_results
from torchgom.driver.summary import summary
from torchgom.driver.survey import Survey
from torchgom.files.csv_writing import write_csv
from torchgom.model import GoM, load
from torchgom.report import page


class GoMTrainer(Trainer):
    """Where the work runs.

    Parameters
    ----------
    accelerator
        auto, cpu or cuda. auto is CUDA if there is one, else the CPU.
    devices
        How many processes on each node share the rows, or a list of GPUs. auto is 1, or as many as torchrun started.
    num_nodes
        How many machines share the rows. They must all see the same --out.
    strategy
        auto or ddp.
    callbacks
        Lightning callbacks. Each fold of the sweep is a validation batch.
    logger
        Whether to write the tensorboard folder.
    enable_progress_bar
        Whether long work shows a progress bar.
    """

    def __init__(
        self,
        accelerator: str = "auto",
        devices: int | list[int] | str = "auto",
        num_nodes: int = 1,
        strategy: str = "auto",
        callbacks: list[Callback] | None = None,
        logger: bool = True,
        enable_progress_bar: bool = True,
    ) -> None:
        self._writes_board, self._shows_bars = logger, enable_progress_bar
        arguments = hardware.trainer_arguments(accelerator, devices, num_nodes, strategy)
        try:
            super().__init__(
                **arguments,
                callbacks=callbacks,
                logger=False,  # the curves are logged once both passes are sorted into one grid
                enable_progress_bar=False,
                enable_checkpointing=False,
                enable_model_summary=False,
                inference_mode=False,
                use_distributed_sampler=False,
            )
            if cluster := getattr(self.strategy, "cluster_environment", None):
                cluster.validate_settings(self.num_devices, self.num_nodes)
        except (MisconfigurationException, ValueError, RuntimeError) as error:
            raise InputError(f"The --trainer.* options cannot be used: {' '.join(str(error).split())}") from error

    def fit(  # type: ignore[override]
        self, model: GoMModule, datamodule: SurveyData, config: str, out: str, overwrite: bool, bootstrap: int = 0
    ) -> None:
        """Fit a model to a data file, and write its results to a folder.

        Parameters
        ----------
        bootstrap
            How many bootstrap replicates to draw, for standard errors and intervals in bootstrap.csv. 0 is none.
        """
        if bootstrap < 0 or bootstrap == 1:
            raise InputError(f"--bootstrap is a number of replicates, such as 200, or 0 for none; got {bootstrap}.")
        folder = RunFolder(out, overwrite)
        try:
            with self._console() as console:
                with processes.supervised(self):
                    self._sweep(model, datamodule, folder, console)
                    fitted, sharded = model.finish(), self.world_size > 1
                    resampled = _bootstrap(fitted, datamodule.survey, bootstrap, sharded) if bootstrap else None
                    if sharded:
                        write_part(fitted, folder.parts, self.global_rank)
                        self.strategy.barrier()
                if self.is_global_zero:
                    if sharded:
                        join_parts(fitted, folder.parts, self.world_size)
                    fitted.adopt(replace(fitted.fitted, notes=console.notes.copy()))  # the bootstrap's too
                    self._stage(folder, fitted, datamodule.survey, resampled, config)
                    folder.publish()
                    console.add_notes(fitted.diagnostics()["warnings"])
                    console.show_warnings()
                    console.say(summary(fitted, folder.path, len(console.notes), self._writes_board))
        finally:
            folder.release()

    def predict(  # type: ignore[override]
        self, datamodule: SurveyData, model_path: str, out: str, overwrite: bool
    ) -> None:
        """Write the memberships of new subjects under a saved model.

        Parameters
        ----------
        model_path
            The model.safetensors of a fit. It names the columns to read.
        """
        if not self.is_global_zero:
            return
        path = Path(out).expanduser()
        predicting.check_destination(path, overwrite, [Path(model_path).expanduser(), *datamodule.files])
        with self._console() as console:
            scores = predicting.score(load(model_path, device=self.strategy.root_device), datamodule.source)
            write_csv(scores, path)
            console.show_warnings()
            console.say(f"Wrote the memberships of {len(scores):,} subject{'' if len(scores) == 1 else 's'} to {path}")

    @contextmanager
    def _console(self) -> Iterator[Console]:
        console = Console(self.is_global_zero)
        with recording(console.notes, quiet=True), progress_bars(self._shows_bars):
            yield console

    def _sweep(self, model: GoMModule, data: SurveyData, folder: RunFolder, console: Console) -> None:
        model.attach(data, folder, console)
        try:
            self.validate(model, datamodule=data, verbose=False)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise

    def _stage(
        self, folder: RunFolder, model: GoM, survey: Survey, resampled: pd.DataFrame | None, config: str
    ) -> None:
        whole = self.world_size == 1  # otherwise no process has the data to go with all the memberships
        responses, covariates = survey.tables() if whole else (None, None)
        details: dict[str, Any] = {
            "item_labels": survey.item_labels,
            "sample_weight": survey.weights if whole else None,
        }
        write_results(folder.stage, model, resampled)
        (folder.stage / "config.yaml").write_text(config, encoding="utf-8")
        page.write_report(
            folder.stage / "report.html",
            model,
            description=survey.description,
            responses=responses,
            covariates=covariates,
            **details,
        )
        if self._writes_board:
            write_board(folder.stage / "tensorboard", model, page.figures(model, covariates, **details))


def _bootstrap(model: GoM, survey: Survey, n_replicates: int, sharded: bool) -> pd.DataFrame:
    return model.bootstrap(*survey.tables(), n_replicates=n_replicates, sample_weight=survey.weights, sharded=sharded)
