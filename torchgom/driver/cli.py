"""From the words of the command line and its YAML configs to a running command, by LightningCLI's own parser."""

import json
from argparse import ArgumentError
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from jsonargparse import Namespace

from torchgom._messages import InputError
from torchgom._tuning import SPLITS
from torchgom._version import __version__
from torchgom.driver import launcher
from torchgom.driver.flags import N_GLOBAL_SEEDS, FitFlags, ModelFlags, PredictFlags, ScoringFlags, TrainerFlags
from torchgom.driver.folder import RunFolder, check_destination
from torchgom.driver.parsing import ADD_ONS, Parser, explain
from torchgom.driver.processes import is_first_rank
from torchgom.files.source import Source, check_exists


def run(command: str, words: list[str]) -> None:
    if command == "fit":
        _fit(words)
    elif command == "predict":
        _predict(words)
    else:
        raise InputError("Begin with a command: torchgom fit or torchgom predict. See torchgom --help.")


def _fit(words: list[str]) -> None:
    given = _parse_fit(words)
    if given.bootstrap < 0 or given.bootstrap == 1:
        raise InputError(f"--bootstrap is a number of replicates, such as 200, or 0 for none; got {given.bootstrap}.")
    if given.stability < 0:
        raise InputError(f"--stability is a number of splits, such as 3, or 0 for none; got {given.stability}.")
    config = _fit_parser(knows_classes=False).dump(_repeatable(given))
    given.model.seed, global_seed = _seeds(given.model.seed, given.seed_everything)
    logger, callbacks = (given.pop(key) for key in ADD_ONS)
    data, trainer = Source(**given.data.as_dict()), TrainerFlags(**given.trainer)
    _check_format(data, given.model.family, given.annotate)
    folder, launch = RunFolder(given.out, given.overwrite), launcher.find()
    # Nodes may see different files, and must first meet to fail together.
    if (launch.n_nodes if launch else trainer.num_nodes) == 1:
        _check_files(data.files)
        folder.refuse_if_used(data.files)
    from torchgom.driver.fit_command import fit

    flags = FitFlags(
        data=data,
        model=ModelFlags(**given.model),
        trainer=trainer,
        has_board=logger is True or logger is None,
        loggers=_as_list(logger),
        callbacks=_as_list(callbacks),
        global_seed=global_seed,
        bootstrap=given.bootstrap,
        stability=given.stability,
        annotate=given.annotate,
        config=config,
    )
    fit(flags, folder)


def _parse_fit(words: list[str]) -> Namespace:
    """With the loggers and callbacks as a config has them: names, or dictionaries of class_path and init_args."""
    parser = _fit_parser(knows_classes := _needs_classes(words))
    given = _parse(parser, words)
    if knows_classes:
        written = json.loads(parser.dump(given, format="json", skip_none=False))["trainer"]
        given.trainer.logger, given.trainer.callbacks = written["logger"], written["callbacks"]
    return given


def _needs_classes(words: list[str]) -> bool:
    """Lightning is slow to import. It is needed only to set a class's arguments by flags, or to merge configs."""
    line = " ".join(words).replace("=", " ")
    for switch in ("true", "false"):
        line = line.replace(f"--trainer.logger {switch}", "")
    n_configs = sum(word in ("-c", "--config") for word in line.split())
    return n_configs > 1 or any(f"--{key}" in line for key in ADD_ONS)


def _fit_parser(knows_classes: bool) -> Parser:
    parser = _parser("fit", "--data.dataset simulated --model.n_profiles 3 --out run", "The folder for the results.")
    parser.add_argument(
        "--bootstrap", type=int, default=0, help="Replicates, for the standard errors in bootstrap.csv. 0 is none."
    )
    stability = "Splits into halves, for whether the profiles replicate. Each takes two refits. 0 is none."
    parser.add_argument("--stability", type=int, default=SPLITS, help=stability)
    annotate = "Also write annotated.h5ad: a copy of the AnnData file with the results in obsm and varm."
    _add_switch(parser, "--annotate", annotate)
    seed = "A seed for the global generators, and for the fit unless --model.seed is given. true takes the fit's."
    parser.add_argument("--seed_everything", type=bool | int, default=False, help=seed)
    parser.add_class_arguments(Source, "data")
    parser.add_class_arguments(ModelFlags, "model", skip={"seed"})
    seed = "Fixes the folds and every other random choice. null is --seed_everything if that is a number, and else 0."
    parser.add_argument("--model.seed", type=int | None, help=seed)
    parser.add_class_arguments(TrainerFlags, "trainer")
    logger_type: Any = bool | str | dict[str, Any] | list[dict[str, Any] | str] | None
    callbacks_type: Any = list[dict[str, Any] | str] | dict[str, Any] | str | None
    if knows_classes:
        from torchgom.driver import add_ons

        logger_type, callbacks_type = add_ons.LOGGER_TYPE, add_ons.CALLBACKS_TYPE
    logger = "true writes the tensorboard folder. In its place: false, a Lightning logger such as CSVLogger, or a list."
    parser.add_argument("--trainer.logger", type=logger_type, default=True, help=logger)
    callbacks = "Lightning callbacks. Each fold is a validation batch, and at the end pl_module.gom is fitted."
    parser.add_argument("--trainer.callbacks", type=callbacks_type, help=callbacks)
    return parser


def _seeds(of_model: int | None, seed_everything: bool | int | None) -> tuple[int, int | None]:
    """The fit's seed, and that of the global generators if they are to have one."""
    if seed_everything is None or isinstance(seed_everything, bool):
        seed = ModelFlags.seed if of_model is None else of_model
        return seed, seed % N_GLOBAL_SEEDS if seed_everything else None
    if not 0 <= seed_everything < N_GLOBAL_SEEDS:
        raise InputError(f"--seed_everything must be true, false or from 0 to 2**32 - 1; got {seed_everything}.")
    return seed_everything if of_model is None else of_model, seed_everything


def _check_format(data: Source, family: str, annotate: bool) -> None:
    ending = Path(data.path or "").suffix.lower()
    if ending == ".bed" and family != "dosage":
        raise InputError("A .bed file holds genotypes. Add --model.family dosage.")
    if annotate and (ending != ".h5ad" or data.transpose):
        raise InputError("--annotate copies an .h5ad file with a row a subject. Give one as --data.path, or omit it.")


def _predict(words: list[str]) -> None:
    example = "--model_path run/model.safetensors --data.path new.csv --out scores.csv"
    parser = _parser("predict", example, "The CSV file for the memberships.")
    parser.add_argument(
        "--model_path", type=str, required=True, help="The model.safetensors of a fit. It names the columns to read."
    )
    _add_switch(
        parser, "--intervals", "Add the ends of a 90 percent interval for each membership. For the method bayes."
    )
    _add_switch(parser, "--log_prob", "Add the log probability of each subject's responses. For the method bayes.")
    _add_switch(parser, "--probabilities", "Add the expected responses: a column for each row of item_probs.csv.")
    absent = "What the features are that a file of counts lacks: zero, as words are, or unmeasured, as genes are."
    parser.add_argument("--absent", type=Literal["auto", "zero", "unmeasured"], default="auto", help=absent)
    parser.add_class_arguments(Source, "data")
    parser.add_class_arguments(ScoringFlags, "trainer")
    given = _parse(parser, words)
    if not is_first_rank():  # scoring runs in one process, however many a launcher started
        return
    data, model_path, out = (
        Source(**given.data.as_dict()),
        *(Path(x).expanduser() for x in (given.model_path, given.out)),
    )
    check_destination(out, given.overwrite, [model_path, *data.files])
    _check_files([model_path, *data.files])
    from torchgom.driver.predict_command import predict

    columns = given.intervals, given.log_prob, given.probabilities, None if given.absent == "auto" else given.absent
    predict(PredictFlags(data, ScoringFlags(**given.trainer), model_path, out, *columns))


def _parser(command: str, example: str, out: str) -> Parser:
    parser = Parser(
        prog=f"torchgom {command}",
        usage="%(prog)s [options]",
        epilog=f"Example: torchgom {command} {example}",
        dump_header=[f"torchgom {__version__}"],
        allow_abbrev=False,
        exit_on_error=False,
    )
    parser.add_argument("-c", "--config", action="config", help="A YAML file of flags.")
    parser.add_argument("--out", type=str, required=True, help=out)
    _add_switch(parser, "--overwrite", "Replace earlier results at --out.")
    return parser


def _add_switch(parser: Parser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, type=bool, nargs="?", const=True, default=False, help=meaning)


def _parse(parser: Parser, words: list[str]) -> Namespace:
    try:
        return parser.parse_args(words)
    except UnicodeDecodeError as error:
        raise InputError("The config file is not UTF-8 text. Save it as YAML in UTF-8.") from error
    except ArgumentError as error:
        flags = [f"--{key}" for key in parser.get_defaults().keys()]  # noqa: SIM118
        raise InputError(explain(str(error), parser.prog.split()[1], flags)) from error


def _check_files(paths: Sequence[Path]) -> None:
    for path in paths:
        check_exists(path)


def _repeatable(given: Namespace) -> Namespace:
    """The flags that repeat this fit from any folder, without the permission to overwrite."""
    config = given.clone()
    config["overwrite"] = False
    config["out"] = str(Path(config.out).expanduser().absolute())
    for name, value in Source(**config.data.as_dict()).absolute_paths().items():
        config.data[name] = value
    if loggers := [_with_absolute_folder(logger) for logger in _as_list(config.trainer.logger)]:
        config.trainer.logger = loggers if isinstance(config.trainer.logger, list) else loggers[0]
    return config


def _as_list(classes: Any) -> list[Any]:
    return classes if isinstance(classes, list) else [classes] if isinstance(classes, str | dict) else []


def _with_absolute_folder(logger: Any) -> Any:
    arguments = logger.get("init_args") if isinstance(logger, dict) else None
    folder = arguments.get("save_dir") if isinstance(arguments, dict) else None
    if not isinstance(folder, str) or "://" in folder:
        return logger
    return logger | {"init_args": logger["init_args"] | {"save_dir": str(Path(folder).absolute())}}
