"""From the words of the command line and its YAML configs to a running command, by LightningCLI's own parser."""

import re
from argparse import ArgumentError
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchgom._messages import InputError, nearest
from torchgom._tuning import SPLITS
from torchgom._version import __version__
from torchgom.driver.flags import FitFlags, ModelFlags, PredictFlags, ScoringFlags, TrainerFlags
from torchgom.driver.folder import RunFolder, check_destination
from torchgom.files.source import Source, check_is_file


def run(command: str, words: list[str]) -> None:
    if command == "fit":
        _fit(words)
    elif command == "predict":
        _predict(words)
    else:
        raise InputError("Begin with a command: torchgom fit or torchgom predict. See torchgom --help.")


def _fit(words: list[str]) -> None:
    parser = _parser("fit", "--data.dataset simulated --model.n_profiles 3 --out run", "The folder for the results.")
    parser.add_argument(
        "--bootstrap", type=int, default=0, help="Replicates, for the standard errors in bootstrap.csv. 0 is none."
    )
    stability = "Splits into halves, for whether the profiles replicate. Each takes two refits. 0 is none."
    parser.add_argument("--stability", type=int, default=SPLITS, help=stability)
    annotate = "Also write annotated.h5ad: a copy of the AnnData file with the results in obsm and varm."
    parser.add_argument("--annotate", type=bool, nargs="?", const=True, default=False, help=annotate)
    parser.add_class_arguments(Source, "data")
    parser.add_class_arguments(ModelFlags, "model")
    parser.add_class_arguments(TrainerFlags, "trainer")
    named = any(word.startswith("--trainer.callbacks") for word in words)  # only then is Lightning needed to parse
    parser.add_argument(
        "--trainer.callbacks",
        type=(_callback_list() if named else list[dict[str, Any] | str]) | None,
        help="Lightning callbacks. Each fold of the sweep is a validation batch.",
    )
    given = _parse(parser, words)
    if given.bootstrap < 0 or given.bootstrap == 1:
        raise InputError(f"--bootstrap is a number of replicates, such as 200, or 0 for none; got {given.bootstrap}.")
    if given.stability < 0:
        raise InputError(f"--stability is a number of splits, such as 3, or 0 for none; got {given.stability}.")
    config, callbacks = parser.dump(_repeatable(given)), given.trainer.pop("callbacks")
    data, trainer = Source(**given.data.as_dict()), TrainerFlags(**given.trainer)
    _check_format(data, given.model.family, given.annotate)
    folder = RunFolder(given.out, given.overwrite)
    if trainer.num_nodes == 1:  # nodes may see different files, and must first meet to fail together
        _check_files(data.files)
        folder.refuse_if_used(data.files)
    from torchgom.driver.fit_command import fit

    model, options = ModelFlags(**given.model), (given.bootstrap, given.stability, given.annotate)
    fit(FitFlags(data, model, trainer, _instantiated(callbacks), *options, config), folder)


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
    parser.add_class_arguments(Source, "data")
    parser.add_class_arguments(ScoringFlags, "trainer")
    given = _parse(parser, words)
    data, model_path, out = (
        Source(**given.data.as_dict()),
        *(Path(x).expanduser() for x in (given.model_path, given.out)),
    )
    check_destination(out, given.overwrite, [model_path, *data.files])
    _check_files([model_path, *data.files])
    from torchgom.driver.predict_command import predict

    predict(PredictFlags(data, ScoringFlags(**given.trainer), model_path, out))


def _parser(command: str, example: str, out: str) -> ArgumentParser:
    parser = ArgumentParser(
        prog=f"torchgom {command}",
        usage="%(prog)s [options]",
        epilog=f"Example: torchgom {command} {example}",
        dump_header=[f"torchgom {__version__}"],
        allow_abbrev=False,
        exit_on_error=False,
    )
    parser.add_argument("-c", "--config", action="config", help="A YAML file of flags.")
    parser.add_argument("--out", type=str, required=True, help=out)
    parser.add_argument(
        "--overwrite", type=bool, nargs="?", const=True, default=False, help="Replace earlier results at --out."
    )
    return parser


def _parse(parser: ArgumentParser, words: list[str]) -> Namespace:
    try:
        return parser.parse_args(words)
    except UnicodeDecodeError as error:
        raise InputError("The config file is not UTF-8 text. Save it as YAML in UTF-8.") from error
    except ArgumentError as error:
        flags = [f"--{key}" for key in parser.get_defaults().keys()]  # noqa: SIM118
        raise InputError(explain(str(error), parser.prog.split()[1], flags)) from error


def _check_files(paths: Sequence[Path]) -> None:
    for path in paths:
        check_is_file(path)


def _repeatable(given: Namespace) -> Namespace:
    """The flags that repeat this fit from any folder, without the permission to overwrite."""
    config = given.clone()
    config["overwrite"] = False
    config["out"] = str(Path(config.out).expanduser().absolute())
    for name, value in Source(**config.data.as_dict()).absolute_paths().items():
        config.data[name] = value
    return config


def _callback_list() -> Any:
    from lightning.pytorch import Callback

    return list[Callback]


def _instantiated(callbacks: list[Any] | None) -> list[Any]:
    if not callbacks:
        return []
    parser = ArgumentParser(prog="torchgom fit", exit_on_error=False)
    parser.add_argument("--trainer.callbacks", type=_callback_list())
    try:
        given = parser.parse_object({"trainer": {"callbacks": callbacks}})
    except ArgumentError as error:
        raise InputError(explain(str(error), "fit", [])) from error
    return list(parser.instantiate_classes(given).trainer.callbacks)


_KINDS = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text, in quotes if YAML would read it as a number or as true or false",
}


def explain(complaint: str, command: str, flags: Sequence[str]) -> str:
    """`flags` are those of `command`."""
    text = " ".join(complaint.split())
    see = f"See torchgom {command} --help."
    if match := re.search(r"unrecognized arguments: (?:.* )??(--[^ =]+)|accept option '([^']+)'", text):
        flag = match[1] or f"--{match[2]}"
        alike = [known for known in flags if known.endswith(f".{flag[2:]}")]
        return f"{command} has no option {flag}. {nearest(flag, alike or flags)} {see}"
    if match := re.search(r"unrecognized arguments: (.*)", text):
        return f"{match[1]!r} follows no flag. Write a list as one quoted word, such as '[a,b]' or '[q*]'. {see}"
    if match := re.search(r"argument (--\S+): expected one argument", text):
        return f"{match[1]} needs a value. Write a list as one quoted word, such as '[-99,-98]'. {see}"
    if match := re.search(r"arguments are required: (.*)", text):
        absent = [f"--{key}" for key in match[1].split(", ")]
        return f"{command} needs {' and '.join(absent)}, on the command line or in a --config file. {see}"
    if match := re.match(r"Parser key \"([^\"]+)\": Expected a <class '(\w+)'>. Got value: (.*)", text):
        return f"--{match[1]} must be {_KINDS.get(match[2], match[2])}; got {match[3]}."
    if match := re.match(r"Parser key \"([^\"]+)\": .*Union subtypes.*Given value: (.*)", text):
        hint = "In YAML, put quotes around names such as no, on and 1.5. " if match[1].startswith("data.") else ""
        return f"--{match[1]} cannot be {match[2]}. {hint}{see}"
    if text.startswith("Unexpected config"):
        return "The config file must hold keys such as data, model and out. --print_config shows the form."
    text = re.sub(r'^Parser key "([^"]+)"', r"--\1", text).replace(' in "<unicode string>",', " at")
    return f"{text.replace('Problems parsing config', 'The config file is not valid YAML').rstrip('.')}. {see}"
