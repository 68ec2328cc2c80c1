"""What the experiments share: their command line, their replicates and their output files."""

import argparse
import io
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml
from matplotlib.figure import Figure
from PIL import Image
from tqdm import tqdm

import torchgom

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"

Config = dict[str, Any]
Row = dict[str, Any]
Findings = dict[str, pd.DataFrame | Figure]
"""Tables by heading, and figures by file name."""


def run(
    name: str,
    description: str | None,
    replicate: Callable[[Config, int], Iterable[Row]],
    summarise: Callable[[Config, pd.DataFrame], Findings],
    *,
    needs_data: bool = False,
) -> None:
    """Call `replicate(config, seed)` for each seed, and write every row, the tables and the figures."""
    options = _options(name, description, needs_data)
    config = yaml.safe_load(options.config.read_text(encoding="utf-8"))
    quick = config.pop("quick", {})
    config |= (quick if options.quick else {}) | ({"data": options.data} if needs_data else {})
    options.out.mkdir(parents=True, exist_ok=True)
    rows_path = options.out / f"{name}.csv"
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgom.GoMWarning)  # a baseline may fail; its error is the result
        if not options.redraw:
            for seed in tqdm(range(options.replicates or config["replicates"]), name, delay=2):
                rows = pd.DataFrame([{"seed": seed, **row} for row in replicate(config, seed)])
                rows.to_csv(rows_path, index=False, header=not seed, mode="a" if seed else "w")
        results = pd.read_csv(rows_path)
        findings = summarise(config, results)

    text = f"Replicates: {results['seed'].nunique()}\n"
    for title, finding in findings.items():
        if isinstance(finding, Figure):
            _save(finding, options.out / f"{title}.png")
        else:
            text += f"\n{title}\n\n{_markdown(finding)}"
    (options.out / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"{text}\nThe rows, tables and figures are in {options.out}")


def _options(name: str, description: str | None, needs_data: bool) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--config", type=Path, default=CONFIGS / f"{name}.yaml")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--replicates", type=int, help="in place of the config's number; the paper has 100")
    parser.add_argument("--quick", action="store_true", help="a tiny version, to check that the script runs")
    parser.add_argument("--redraw", action="store_true", help="make the tables and figures from the rows in --out")
    if needs_data:
        parser.add_argument("--data", type=Path, required=True, help="TIMSS11.RData, or a table of its columns")
    options = parser.parse_args()
    if options.replicates is not None and options.replicates < 1:
        parser.error("--replicates must be at least 1")
    needed = [options.config, vars(options).get("data"), options.out / f"{name}.csv" if options.redraw else None]
    for path in needed:
        if path and not path.is_file():
            parser.error(f"there is no file {path}")
    return options


def _markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    lines = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    cells = ([f"{value:.3g}" if isinstance(value, float) else str(value) for value in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def _save(figure: Figure, path: Path) -> None:
    """A PNG with a palette, to keep it small."""
    image = io.BytesIO()
    figure.savefig(image, dpi=110)
    Image.open(image).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
