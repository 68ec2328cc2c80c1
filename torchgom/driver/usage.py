"""The parser's complaints, as one line each that names the flag and the remedy."""

import re
from collections.abc import Sequence

from torchgom._messages import nearest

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
    if found := re.search(r"unrecognized arguments: (?:.* )??(--[^ =]+)|accept option '([^']+)'", text):
        flag = found[1] or f"--{found[2]}"
        alike = [known for known in flags if known.endswith(f".{flag[2:]}")]
        return f"{command} has no option {flag}. {nearest(flag, alike or flags)} {see}"
    if found := re.search(r"unrecognized arguments: (.*)", text):
        return f"{found[1]!r} follows no flag. Write a list as one quoted word, such as '[a,b]' or '[q*]'. {see}"
    if found := re.search(r"argument (--\S+): expected one argument", text):
        return f"{found[1]} needs a value. Write a list as one quoted word, such as '[-99,-98]'. {see}"
    if found := re.search(r"arguments are required: (.*)", text):
        absent = [f"--{key}" for key in found[1].split(", ")]
        return f"{command} needs {' and '.join(absent)}, on the command line or in a --config file. {see}"
    if found := re.match(r"Parser key \"([^\"]+)\": Expected a <class '(\w+)'>. Got value: (.*)", text):
        return f"--{found[1]} must be {_KINDS.get(found[2], found[2])}; got {found[3]}."
    if found := re.match(r"Parser key \"([^\"]+)\": .*Union subtypes.*Given value: (.*)", text):
        hint = "In YAML, put quotes around names such as no, on and 1.5. " if found[1].startswith("data.") else ""
        return f"--{found[1]} cannot be {found[2]}. {hint}{see}"
    if text.startswith("Unexpected config"):
        return "The config file must hold keys such as data, model and out. --print_config shows the form."
    text = re.sub(r'^Parser key "([^"]+)"', r"--\1", text).replace(' in "<unicode string>",', " at")
    return f"{text.replace('Problems parsing config', 'The config file is not valid YAML').rstrip('.')}. {see}"
