"""The user's Lightning loggers and callbacks: made from their flags, and refused if they cannot work in a fit."""

from argparse import ArgumentError
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import DeviceStatsMonitor, ProgressBar, Timer
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.model_helpers import is_overridden

from torchgom._messages import InputError, in_words
from torchgom.driver.parsing import Parser, explain

LOGGER_TYPE, CALLBACKS_TYPE = bool | Logger | list[Logger] | None, list[Callback] | Callback | None
"""The types of --trainer.logger and --trainer.callbacks."""

_NO_WEIGHTS = "a fit has no weights that are trained"
_WHY_NEVER = {
    "EarlyStopping": "a fit has no epochs to stop. --model.max_iter limits the iterations of bayes and jml",
    "Checkpoint": "every fit saves model.safetensors in --out, and the same command resumes one that was stopped",
    "LearningRateMonitor": "a fit has no learning rate. --trainer.logger gets each fold's errors without it",
    "BatchSizeFinder": "a batch is a fold, and --model.n_folds sets their number",
    "ModelPruning": _NO_WEIGHTS,
    "WeightAveraging": _NO_WEIGHTS,
}
"""By the name of a class of Lightning's, since not every version has them all."""


def make_loggers(given: list[Any], out: Path) -> list[Logger]:
    """One that takes a `save_dir`, and has none, gets `out`."""
    loggers = []
    for one in given:
        parsed = _parsed(one, "logger", Parser)
        if parsed.get("init_args.save_dir", "") is None:
            parsed["init_args.save_dir"] = str(out)
        loggers.append(_made(parsed, "logger"))
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger) and Path(logger.log_dir).resolve() == (out / "tensorboard").resolve():
            raise InputError(
                f"{out / 'tensorboard'} is kept for --trainer.logger true. Give that, or another save_dir."
            )
    return loggers


def make_callbacks(given: list[Any], has_logger: bool, has_bars: bool) -> list[Callback]:
    callbacks = []
    for one in given:
        parsed = _parsed(one, "callbacks", Parser)
        kind = resolve_name(parsed.class_path)
        _refuse(kind, _why_never(kind))  # before any of its arguments is asked for
        callbacks.append(_made(parsed, "callbacks"))
        _refuse(kind, _why_not(callbacks[-1], has_logger, has_bars))
    return callbacks


def _refuse(kind: type, reason: str | None) -> None:
    if reason:
        raise InputError(f"{kind.__name__} cannot work here: {reason}. Take it out of --trainer.callbacks.")


def _why_never(kind: type) -> str | None:
    bases = [base.__name__ for base in getattr(kind, "__mro__", ()) if base.__module__.startswith("lightning.")]
    return next((_WHY_NEVER[name] for name in bases if name in _WHY_NEVER), None)


def _why_not(callback: Callback, has_logger: bool, has_bars: bool) -> str | None:
    if isinstance(callback, Timer) and callback.time_remaining() is not None:
        return "its duration stops only training. Limit the time from outside, and run the same command to resume"
    if isinstance(callback, DeviceStatsMonitor) and not has_logger:
        return "it needs a logger, and --trainer.logger is false"
    if isinstance(callback, ProgressBar) and not has_bars:
        return "--trainer.enable_progress_bar is false"
    hooks = [name for name in vars(Callback) if name.startswith("on_") or name == "teardown"]
    used = [name for name in hooks if is_overridden(name, callback, Callback)]
    if used and not any(name.startswith(("on_validation_", "on_exception", "teardown")) for name in used):
        return (
            f"a fit is one validation loop, which never calls {in_words(used)}. It calls on_validation_batch_end "
            "after each fold, and on_validation_end with the fitted model"
        )
    return None


def _parsed(given: Any, flag: str, kind: type[ArgumentParser]) -> Namespace:
    """The class_path and all the init_args. Our own `Parser` lets those that are required be None."""
    try:
        return _parser(flag, kind).parse_object({"trainer": {flag: given}}).trainer[flag]
    except ArgumentError as error:
        raise InputError(explain(str(error), "fit", [])) from error


def _parser(flag: str, kind: type[ArgumentParser]) -> ArgumentParser:
    parser = kind(prog="torchgom fit", exit_on_error=False)
    parser.add_argument(f"--trainer.{flag}", type=Logger if flag == "logger" else Callback)
    return parser


def _made(given: Any, flag: str) -> Any:
    parsed = _parsed(given, flag, ArgumentParser)
    try:
        return (
            _parser(flag, ArgumentParser)
            .instantiate_classes(Namespace(trainer=Namespace({flag: parsed})))
            .trainer[flag]
        )
    except (ImportError, MisconfigurationException, TypeError, ValueError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"--trainer.{flag} cannot make {parsed.class_path}: {cause}") from error
