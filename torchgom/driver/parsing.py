"""The parser of the flags, and its complaints in the command line's own words."""

import re
from collections.abc import Sequence
from enum import Enum
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchgom._messages import nearest
from torchgom.driver.flags import ModelFlags

ADD_ONS = ("trainer.logger", "trainer.callbacks")
"""The flags that name classes."""


class Parser(ArgumentParser):
    def validate(self, given: Namespace, *args: Any, **kwargs: Any) -> None:
        """Loggers and callbacks are checked when they are made, since a logger's folder may be left to --out."""
        rest = given.clone()
        for key in ADD_ONS:
            rest.pop(key, None)
        super().validate(rest, *args, **kwargs)

    def dump(self, given: Namespace, *args: Any, **kwargs: Any) -> str:
        given = given.clone()
        if "seed_everything" in given and type(given.seed_everything) is not int and given.model.seed is None:
            given.model.seed = ModelFlags.seed  # it is left open only where it follows --seed_everything
        for key in ADD_ONS:
            _enums_as_text(given.get(key))
        return super().dump(given, *args, **kwargs)


def _enums_as_text(classes: Any) -> None:
    """A default such as Timer's `interval` is declared as text but is an Enum, which YAML cannot write."""
    for one in classes if isinstance(classes, list) else [classes]:
        for name, value in list(one.items()) if isinstance(one, Namespace) else []:
            if isinstance(value, Enum) and isinstance(value, str):
                one[name] = value.value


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
    if match := re.search(r'Parser key "(trainer.logger|trainer.callbacks)', text):
        return _explain_class(f"--{match[1]}", text)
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


def _explain_class(flag: str, text: str) -> str:
    """Of a logger or a callback. The parser complains once for each form that the flag could take."""
    kind, example = ("logger", "CSVLogger") if flag == "--trainer.logger" else ("callback", "Timer")
    if match := re.search(r"class_path '([^']+)': (.*?)(?: - |$)", text):
        path, problem = match[1], match[2].rstrip(".")
        if problem.startswith("No module named"):
            return f"{flag} cannot import {path}: {problem}. Install it, or add its folder to PYTHONPATH."
        if absent := re.search(r'arguments are required: (\w+)|"(\w+)" is required', problem):
            name = absent[1] or absent[2]
            return f"{path} needs {name}. Add {flag}.{name} after it, or put {name} under its init_args."
        return f"{flag} cannot make {path}: {problem}. See {flag}.help {path}."
    if match := re.search(r"dot import path string: (\S+)", text):
        if "," in match[1]:
            return f"{flag} takes several classes as a list in brackets: '[{match[1]}]'."
        return f"Lightning has no {kind} {match[1]}. Give {flag} a name such as {example}, or your own as module.Class."
    if "subclass of" in text:
        return f"{flag} names a class that is no {kind} of lightning.pytorch. Subclass its {kind.title()}."
    forms = "true, false, a class" if kind == "logger" else "a class"
    return (
        f"{flag} takes {forms} such as {example}, or a list of classes. A class's arguments come after its name, "
        "or in a config under init_args, beside class_path."
    )
