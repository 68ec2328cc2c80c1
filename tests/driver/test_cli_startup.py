"""What each command imports before it can answer. One new process tries them all, the lightest first."""

import json
import subprocess
import sys

from cli_support import QUICK, survey, workspace  # noqa: F401

import torchgom

PREDICT = "predict --model_path model.safetensors --data.path survey.csv --out scores.csv"
STAGES = [
    ("--help", 0, ""),
    ("--version", 0, ""),
    ("fit --help", 0, "jsonargparse"),
    (f"{QUICK} --out run --model.alfa 1", 2, "jsonargparse"),
    (f"{QUICK} --out run --data.path absent.csv", 2, "jsonargparse"),
    (f"{QUICK} --out survey.csv", 2, "jsonargparse"),
    (f"{PREDICT} --model_path absent.safetensors", 2, "jsonargparse"),
    (f"{QUICK} --out run --model.method em", 2, "jsonargparse pandas torch"),
    (f"{QUICK} --out run --data.covariates absent", 2, "jsonargparse pandas torch"),
    (PREDICT, 0, "jsonargparse pandas torch"),
]
SCRIPT = """
import json, shlex, sys
from torchgom.driver.main import main

found = []
for command in sys.argv[1:]:
    sys.argv[1:] = shlex.split(command)
    try:
        status = main()
    except SystemExit as stop:
        status = stop.code
    heavy = {"jsonargparse", "lightning", "matplotlib", "pandas", "torch"} & set(sys.modules)
    found.append([command, status, " ".join(sorted(heavy))])
print(json.dumps(found))
"""


def test_a_command_imports_only_what_its_answer_needs():
    torchgom.GoM(3, 0.5).fit(survey().filter(like="q"), survey().filter(like="x")).save("model.safetensors")
    command = [sys.executable, "-c", SCRIPT, *(stage[0] for stage in STAGES)]
    last = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    assert list(map(tuple, json.loads(last))) == STAGES
