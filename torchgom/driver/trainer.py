"""A fit under Lightning's `Trainer`, on one process or several, and its results."""

from dataclasses import replace
from typing import Any

import pandas as pd
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchgom._messages import InputError
from torchgom.driver import processes
from torchgom.driver.board import write_board
from torchgom.driver.console import Console
from torchgom.driver.datamodule import SurveyData
from torchgom.driver.flags import FitFlags
from torchgom.driver.folder import RunFolder
from torchgom.driver.module import GoMModule
from torchgom.driver.rank_files import join_parts, write_part
from torchgom.driver.results import write_results
from torchgom.driver.summary import summary
from torchgom.driver.survey import Survey
from torchgom.model import GoM
from torchgom.report import page


def run(model: GoM, flags: FitFlags, survey: Survey | None, folder: RunFolder, console: Console) -> None:
    """`survey` is None if the data have not been read yet."""
    trainer, data = _trainer(flags), SurveyData(flags.data, survey)
    console.speaks, sharded = trainer.is_global_zero, trainer.world_size > 1
    with processes.supervised(trainer):
        module = GoMModule(model, data, folder, console)
        try:
            trainer.validate(module, datamodule=data, verbose=False)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        module.finish()
        resampled = _resample(model, data.survey, flags, sharded)
        if sharded:
            write_part(model, folder.parts, trainer.global_rank)
            trainer.strategy.barrier()
    if trainer.is_global_zero:
        if sharded:
            join_parts(model, folder.parts, trainer.world_size)
        model.adopt(replace(model.fitted, notes=console.notes.copy()))  # the bootstrap's too
        _stage(folder, model, data.survey, resampled, flags, sharded)
        folder.publish()
        console.add_notes(model.diagnostics()["warnings"])
        console.show_warnings()
        console.say(summary(model, folder.path, len(console.notes), flags.trainer.logger))


def _trainer(flags: FitFlags) -> Trainer:
    where = flags.trainer
    try:
        trainer = Trainer(
            accelerator=where.accelerator,
            devices=where.devices,
            num_nodes=where.num_nodes,
            strategy=where.strategy,
            callbacks=flags.callbacks,
            logger=False,  # the curves are logged once both passes are sorted into one grid
            enable_progress_bar=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            inference_mode=False,
            use_distributed_sampler=False,
        )
        if cluster := getattr(trainer.strategy, "cluster_environment", None):
            cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        raise InputError(f"The --trainer.* options cannot be used: {' '.join(str(error).split())}") from error
    return trainer


def _resample(model: GoM, survey: Survey, flags: FitFlags, sharded: bool) -> pd.DataFrame | None:
    """What every process must take part in, once the model is fitted."""
    if not flags.bootstrap:
        return None
    return model.bootstrap(
        *survey.tables(), n_replicates=flags.bootstrap, sample_weight=survey.weights, sharded=sharded
    )


def _stage(
    folder: RunFolder, model: GoM, survey: Survey, resampled: pd.DataFrame | None, flags: FitFlags, sharded: bool
) -> None:
    """Write every result. In a sharded run no process has the data to go with all the memberships."""
    responses, covariates = (None, None) if sharded else survey.tables()
    details: dict[str, Any] = {"item_labels": survey.item_labels, "sample_weight": None if sharded else survey.weights}
    write_results(folder.stage, model, resampled)
    (folder.stage / "config.yaml").write_text(flags.config, encoding="utf-8")
    page.write_report(
        folder.stage / "report.html",
        model,
        description=survey.description,
        responses=responses,
        covariates=covariates,
        **details,
    )
    if flags.trainer.logger:
        write_board(folder.stage / "tensorboard", model, page.figures(model, covariates, **details))
