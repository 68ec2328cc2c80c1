"""The layout, the import, the manual's code and the benchmark scripts."""

import ast
import re
import runpy
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from samples import ROOT

import torchgom

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "driver",
    "report",
    "plots",
    "sklearn",
    "layer",
    "model",
    "metrics",
    "fitted",
    "fitting",
    "selection",
    "estimators",
    "families",
    "datasets",
    "encoding",
    "files",
    "linalg",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def depth(name):
    """Private helpers lie below every layer."""
    return len(LAYERS) if name.startswith("_") else LAYERS.index(name)


def test_imports_point_only_down_the_layout():
    for path in (ROOT / "torchgom").rglob("*.py"):
        own = path.relative_to(ROOT / "torchgom").parts[0].removesuffix(".py")
        for name in imports(path) if not own.startswith("__") else ():
            package, _, rest = name.partition(".")
            assert package != "lightning" or own == "driver", f"{path} imports Lightning"
            assert package != "torchgom" or depth(rest.split(".")[0]) >= depth(own), f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "torchgom").rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & paths.keys() - {module}
        for module, path in paths.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)


def test_no_two_source_files_share_a_name():
    names = Counter(path.name for path in (ROOT / "torchgom").rglob("[a-z]*.py"))
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_and_fitting_load_no_heavy_library():
    code = (
        "import sys, torchgom; data = torchgom.simulate(); torchgom.GoM(3, 1).fit(data.responses, data.covariates);"
        "print(*sorted({'lightning', 'pandas', 'matplotlib', 'scipy', 'sklearn'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec(compile(code_of(page), page.name, "exec"), names)
    assert len(names) > 2


def test_every_link_leads_somewhere_and_every_public_name_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    reference = (ROOT / "docs" / "api.md").read_text()
    methods = [name for name in vars(torchgom.GoM) if not name.startswith("_") and name != "extra_repr"]
    assert [name for name in [*torchgom.__all__, *methods] if name not in reference] == []


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_the_speed_benchmark_runs(monkeypatch, capsys):
    monkeypatch.setenv("TQDM_DISABLE", "1")
    monkeypatch.setattr(sys, "argv", ["benchmark_speed.py", "--quick"])
    runpy.run_path(str(ROOT / "scripts" / "benchmark_speed.py"), run_name="__main__")
    assert capsys.readouterr().out.count("x one SVD") == 10


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_memory_benchmark_fits_from_disk_under_a_cap():
    command = [sys.executable, ROOT / "scripts" / "benchmark_memory.py", "--quick"]
    assert "under a cap" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
