import re
import shutil
from pathlib import Path

import pytest
import yaml
from cli_support import RESULTS, global_seeds_as_they_were, names, run, spawn, survey, workspace  # noqa: F401

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")


@pytest.mark.usefixtures("global_seeds_as_they_were")
def test_the_examples_run():
    shutil.copytree(ROOT / "configs", "configs")
    for name, n in (("students.csv", 121), ("new.csv", 10)):
        data = survey(n).rename(columns={"x0": "bsbgher", "x1": "bsbgsbs"}).rename_axis("student")
        data.rename(columns=lambda column: column.replace("q", "m0")).to_csv(name)
    for block in re.findall(r"```bash\n(torchgom .*?)```", PAGE, re.S):
        for line in block.replace("\\\n", "").splitlines():
            command = line.removeprefix("torchgom ")
            (spawn(command)[0] if "--trainer.devices" in command else run(command)).succeeded()
    Path("example.yaml").write_text(re.search(r"```yaml\n(.*?)```", PAGE, re.S)[1])
    run("fit --config example.yaml").succeeded()
    assert names("runs") == {"demo", "students", "fixed", "two", "grid", "logged"}
    assert names("runs/demo") == names("runs/two") == RESULTS


@pytest.mark.parametrize("command", ["fit", "predict"])
def test_every_flag_of_the_command_itself_is_listed(command):
    config = yaml.safe_load(run(f"{command} --print_config").succeeded().out)
    flags = {*config, *(f"trainer.{name}" for name in config["trainer"])} - {"data", "model", "trainer"}
    assert {flag for flag in flags if f"`--{flag}`" not in PAGE} == set()


def test_the_commands_in_the_readme_run_as_typed():
    shutil.copytree(ROOT / "examples", "examples")
    block = re.search(r"```bash\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[1]
    for line in block.replace("\\\n", "").splitlines():
        run(line.removeprefix("torchgom ")).succeeded()
    assert "effects.csv" in names("runs/survey")
    assert len(Path("runs/scores.csv").read_text().splitlines()) == 301
