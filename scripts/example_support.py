"""What the two examples share: a quiet trainer, their options, and a table of means over seeds."""

import argparse
import logging
import warnings
from collections.abc import Iterable

import lightning
import pandas as pd
from torch.utils.data import DataLoader


def train(module: lightning.LightningModule, batches: DataLoader, epochs: int, *callbacks: lightning.Callback) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=list(callbacks), barebones=True)
        trainer.fit(module, batches)


def options(description: str | None, arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=5, help="how many data sets to average over")
    parser.add_argument("--quick", action="store_true", help="one seed and brief training, to see that it runs")
    chosen = parser.parse_args(arguments)
    chosen.seeds = 1 if chosen.quick else chosen.seeds
    return chosen


def report(results: Iterable[dict], by: list[str]) -> pd.DataFrame:
    """Print the mean ± the standard deviation over seeds of every column but those in `by`. Returns the means."""
    groups = pd.DataFrame(results).groupby(by, sort=False)
    means, spreads = groups.mean(), groups.std(ddof=1)
    print((means.map("{:.3f}".format) + spreads.map(lambda sd: f" ± {sd:.3f}" if sd == sd else "")).to_string())
    return means
