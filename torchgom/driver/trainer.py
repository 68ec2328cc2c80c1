"""A fit under Lightning's `Trainer`, on one process or several, and its results."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchgom._atomic import replacing
from torchgom._messages import InputError, warn
from torchgom._runtime import exact_arithmetic
from torchgom.driver import launcher, processes
from torchgom.driver.board import default_logger, final_metrics, log_fit
from torchgom.driver.console import Console
from torchgom.driver.flags import FitFlags, TrainerFlags
from torchgom.driver.folder import ANNOTATED, RunFolder
from torchgom.driver.module import GoMModule, SurveyData
from torchgom.driver.results import summary, write_results
from torchgom.driver.survey import Survey
from torchgom.files.ann_data import annotate
from torchgom.fitted import storage
from torchgom.fitted.fit import Fit
from torchgom.fitted.ids import ids_as_json, ids_from_json
from torchgom.fitted.resampling import Sample
from torchgom.fitted.storage import pack, unpack
from torchgom.linalg.subjects import together
from torchgom.model import GoM
from torchgom.report import page
from torchgom.report.study import Study
from torchgom.selection.stability import TooFewToSplitError


def run(
    model: GoM,
    flags: FitFlags,
    survey: Survey | None,
    folder: RunFolder,
    console: Console,
    loggers: list[Logger],
    callbacks: list[Callback],
) -> None:
    """`survey` is None if the data have not been read yet."""
    data = SurveyData(flags.data, survey)
    module = GoMModule(model, data, folder, console)
    trainer = _trainer(flags.trainer, loggers, [_Results(module, data, flags, folder, console), *callbacks])
    console.speaks = trainer.is_global_zero
    with processes.supervised(trainer):
        try:
            trainer.validate(module, datamodule=data, verbose=False)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    if trainer.is_global_zero:
        folder.publish()
        console.add_notes(model.diagnostics()["warnings"])
        console.show_warnings()
        console.say(summary(model, folder.path, len(console.notes), flags.has_board))
        if flags.annotate:
            _annotate(model, flags.data.files[0], folder)


class _Results(Callback):
    """The first callback, so that the user's find a logger at the start, and the fitted model at the end."""

    def __init__(
        self, module: GoMModule, data: SurveyData, flags: FitFlags, folder: RunFolder, console: Console
    ) -> None:
        self._module, self._data, self._flags, self._folder, self._console = module, data, flags, folder, console

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        folder, sharded = self._folder, self._module.sharded
        together(lambda: folder.claim(self._flags.data.files) if trainer.is_global_zero else None, sharded)
        together(folder.check_shared, sharded)
        if self._flags.has_board:  # only now may anything be written there
            trainer.logger = default_logger(folder.stage / "tensorboard")

    @torch.enable_grad()
    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model, survey, sharded = self._module.gom, self._data.survey, self._module.sharded
        flags, folder = self._flags, self._folder
        self._module.finish()
        if flags.stability:
            _measure_stability(model, survey, flags.stability, sharded)
        study = _study(model, survey, flags, sharded)
        for name, value in final_metrics(model).items():
            trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64, device="cpu")
        if sharded:
            write_part(model, folder.parts, trainer.global_rank)
            trainer.strategy.barrier()
        if trainer.is_global_zero:
            if sharded:
                join_parts(model, folder.parts, trainer.world_size)
            model.adopt(replace(model.fitted, notes=self._console.notes.copy()))  # the bootstrap's too
            _stage(folder.stage, model, study, flags, trainer.loggers)


class _Launched(TorchElasticEnvironment):
    """torchrun's variables, which srun's tasks are given too."""

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`hardware.settled` has checked them, and allows the nodes unequal numbers of processes."""


def _cluster() -> ClusterEnvironment | None:
    """Lightning would take any SLURM job for one of srun, and on a signal would requeue it with a checkpoint."""
    if launcher.find():
        return _Launched()
    return LightningEnvironment() if launcher.in_slurm_job() else None


def _trainer(where: TrainerFlags, loggers: list[Logger], callbacks: list[Callback]) -> Trainer:
    try:
        trainer = Trainer(
            accelerator=where.accelerator,
            devices=where.devices,
            num_nodes=where.num_nodes,
            strategy=where.strategy,
            plugins=_cluster(),
            callbacks=callbacks,
            logger=loggers,
            log_every_n_steps=1,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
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


def _measure_stability(model: GoM, survey: Survey, n_splits: int, sharded: bool) -> None:
    """Keep it with the model."""
    try:
        with exact_arithmetic():
            sample = Sample(model.scorer, *survey.tables(), survey.weights, sharded)
            stability = sample.stability(n_splits, survey.strata, survey.clusters, bounded=True)
    except TooFewToSplitError as error:
        warn(str(error))
    else:
        model.adopt(replace(model.fitted, diagnostics=replace(model.fitted.diagnostics, stability=stability)))


def _study(model: GoM, survey: Survey, flags: FitFlags, sharded: bool) -> Study:
    """Every process takes part in the resampling. In a sharded run none has the data to go with all the memberships."""
    responses, covariates = tables = survey.tables()
    groups: dict[str, Any] = {"strata": survey.strata, "clusters": survey.clusters}
    options: dict[str, Any] = groups | {"sample_weight": survey.weights, "sharded": sharded}
    data = {
        "responses": responses,
        "covariates": covariates,
        "sample_weight": survey.weights,
        "coordinates": survey.coordinates,
    }
    return Study(
        survey.description(model.fitted.family.display.noun),
        item_labels=survey.item_labels,
        bootstrap=model.bootstrap(*tables, n_replicates=flags.bootstrap, **options) if flags.bootstrap else None,
        effects=None if survey.predictors is None else model.effects(*tables, predictors=survey.predictors, **options),
        design=[name for name, labels in groups.items() if labels is not None],
        **({} if sharded else data),
    )


def _stage(stage: Path, model: GoM, study: Study, flags: FitFlags, loggers: list[Logger]) -> None:
    """Write every result."""
    write_results(stage, model, study)
    (stage / "config.yaml").write_text(flags.config, encoding="utf-8")
    drawn = page.figures(model, study)
    page.write_report(stage / "report.html", model, study, drawn)
    for logger in loggers:
        log_fit(logger, model, drawn)


def _annotate(model: GoM, original: Path, folder: RunFolder) -> None:
    """After the other results are in place, so that its failure costs none of them."""
    frames = model.to_frames()
    try:
        with replacing(folder.path / ANNOTATED) as temporary:
            annotate(original, temporary, frames["memberships"], frames["item_probs"])
    except Exception as error:  # HDF5 raises several kinds
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
        raise OSError(f"{ANNOTATED} could not be written ({cause}). The other results are in {folder.path}") from error


def write_part(model: GoM, folder: Path, rank: int) -> None:
    model.save(folder / f"{rank}.part")


def join_parts(model: GoM, folder: Path, world_size: int) -> None:
    """Give `model` the ids and memberships of every rank's subjects, in rank order."""
    parts = [storage.read(folder / f"{rank}.part") for rank in range(world_size)]
    by_subject = [name for name in parts[0] if name.startswith(("memberships_", "_per_subject.", "_codes."))]
    joined = {name: torch.cat([part[name] for part in parts]) for name in by_subject}
    first, *rest = (ids_from_json(unpack(part["_ids"])) for part in parts)
    model.adopt(Fit.from_tensors(parts[0] | joined | {"_ids": pack(ids_as_json(first.append(rest)))}))
