"""Given profiles, labels, an earlier fit, batches and spatial domains. Run nothing else meanwhile.

python scripts/benchmark_known.py spots labels batches
python scripts/benchmark_known.py platform init domains --data FOLDER    # which holds counts/
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import designs
import numpy as np
import pandas as pd
from printing import Row, print_table, timed
from scipy import sparse
from scipy.optimize import nnls
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from torchgom import GoM, metrics, neighbour_means, simulate

METHODS = ("spectral", "bayes")


def memberships(method: str, counts: Any, k: int, **known: Any) -> np.ndarray:
    return GoM(k, family="counts", method=method, device="cpu").fit(counts, **known).memberships_.numpy()


def tissue(folder: Path, name: str) -> tuple[np.ndarray, pd.DataFrame]:
    """The counts, and each row's place and layer."""
    files = {"STARmap": ("starmap_counts", "starmap_cells"), "bulb": ("mob_counts", "mob_spots")}[name]
    counts = pd.read_csv(folder / "counts" / f"{files[0]}.csv.gz", index_col=0).to_numpy()
    return counts, pd.read_csv(folder / "counts" / f"{files[1]}.csv")


def spots(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE on mixed spots, by how many of the four profiles are given."""
    for effect in (0.0, 0.7):
        samples = [designs.mixed_spots(effect=effect, seed=seed) for seed in range(options.seeds)]
        for method in METHODS:
            row: Row = {"platform sd": effect, "method": method}
            for count in (0, 2, 3, 4):
                given = [x.item_probs[:, :count] if count else None for x in samples]
                errors = [
                    x.error(memberships(method, x.responses, 4, profiles=own))
                    for x, own in zip(samples, given, strict=True)
                ]
                row[f"{count} given"] = f"{np.mean(errors):.3f} (worst {max(errors):.3f})"
            yield row | {"floor": "" if effect else np.mean([designs.floor_of_spots(x) for x in samples])}


def platform(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE on spots that pool STARmap's cells, with its 15 types given from the other half of the cells."""
    counts, cells = tissue(options.data, "STARmap")
    for effect in (0.0, 0.7, 1.2):
        rows = []
        for seed in range(options.seeds):
            data, names = designs.spots_of_cells(counts, cells["cell_type"].to_numpy(str), effect=effect, seed=seed)
            amounts = np.array([nnls(data.item_probs, row)[0] for row in data.responses])
            found = {"NNLS": amounts / amounts.sum(1, keepdims=True)}
            found |= {x: memberships(x, data.responses, len(names), profiles=data.item_probs) for x in METHODS}
            rows.append({name: np.abs(own - data.memberships).mean() for name, own in found.items()})
        yield {"platform sd": effect, **pd.DataFrame(rows).mean()}


def labels(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE of 470 admixed subjects at 3,000 markers, K = 3, beside 10 pure subjects of each ancestry."""
    for method in METHODS:
        rows = []
        for seed in range(options.seeds):
            data, pure = designs.genotypes(500, 3000, drift=0.1, seed=seed), np.arange(30) % 3
            data.responses[:30] = np.random.default_rng(seed).binomial(2, data.item_probs.T[pure])
            given = {"blind": None, "labelled": np.r_[pure, np.full(470, -1)]}
            models = {
                x: GoM(3, family="dosage", method=method).fit(data.responses, labels=own) for x, own in given.items()
            }
            rows.append({x: metrics.mae(own.memberships_[30:], data.memberships[30:]) for x, own in models.items()})
        yield {"method": method, **pd.DataFrame(rows).mean()}


def batches(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE on the batches design. "Kept" is the slope of the batches' fitted mixes on their true ones."""

    def mixes(shares: np.ndarray, batch: np.ndarray) -> np.ndarray:
        means = pd.DataFrame(shares).groupby(batch).mean().to_numpy()
        return (means - means.mean(0)).flatten()

    for mixing, method in product((1, 7), METHODS):
        rows = []
        for seed in range(options.seeds):
            plain, data = (designs.batches(effect=effect, mixing=mixing, seed=seed) for effect in (0, 0.7))
            adjusted, is_old = memberships(method, data.responses, 4, batch=data.batch), data.batch != 1
            found, real = mixes(adjusted[:, data.order(adjusted)], data.batch), mixes(data.memberships, data.batch)
            model = GoM(4, family="counts", method=method).fit(data.responses[is_old], batch=data.batch[is_old])
            row = {
                "no effect": plain.error(memberships(method, plain.responses, 4)),
                "no effect, batch given": plain.error(memberships(method, plain.responses, 4, batch=data.batch)),
                "ignored": data.error(memberships(method, data.responses, 4)),
                "adjusted": data.error(adjusted),
                "a new batch": metrics.mae(
                    model.transform(data.responses[~is_old], batch=1), data.memberships[~is_old]
                ),
            }
            rows.append(row | {"kept": found @ real / (real @ real), "ratio": row["adjusted"] / row["no effect"]})
        table = pd.DataFrame(rows)
        yield {
            "mixing": mixing,
            "method": method,
            **table.mean(),
            "least kept": table["kept"].min(),
            "worst ratio": table["ratio"].max(),
        }


def init(options: argparse.Namespace) -> Iterator[Row]:
    """Seconds of `bayes` on one half of the subjects: afresh, and from the fit to the other half. The least of five."""
    paper = simulate(4000, 100, 20, 4)
    posts = sparse.csr_array(sparse.load_npz(options.data / "counts" / "poliblog_counts.npz"), dtype=np.float32)
    cases: dict[str, tuple[int, dict[str, Any], Any, Any]] = {
        "the paper's, 2,000": (4, {}, paper.responses, paper.covariates),
        "the paper's, 2,000, no covariates": (4, {}, paper.responses, None),
        "Likert, 5,000": (4, {}, *designs.likert(10_000)),
        "Likert, 25,000": (4, {}, *designs.likert()),
        "graded, logit, 2,000": (3, {"link": "logit"}, designs.graded(4000).responses, None),
        "batches design, no effect, 750": (4, {"family": "counts"}, designs.batches(effect=0).responses, None),
        "STARmap, 525": (15, {"family": "counts"}, tissue(options.data, "STARmap")[0], None),
        "blog posts, 1,000": (20, {"family": "counts"}, posts, None),
        "genotypes, 500": (4, {"family": "dosage"}, designs.genotypes(1000, 10_000, 4).responses.astype(np.int8), None),
    }
    for name, (k, settings, *data) in cases.items():
        first, second = ([None if x is None else x[start::2] for x in data] for start in (0, 1))
        make = partial(GoM, k, method="bayes", device="cpu", **settings)
        earlier = make().fit(*first)
        fresh, warm = (
            min((timed(partial(make().fit, init=own), *second) for _ in range(5)), key=lambda run: run[1])
            for own in (None, earlier)
        )
        gain = warm[0].score(*second) - fresh[0].score(*second)
        yield {"subjects": name, "fresh": fresh[1], "init": warm[1], "ratio": warm[1] / fresh[1], "score gained": gain}


def domains(options: argparse.Namespace) -> Iterator[Row]:
    """The adjusted Rand index against the layers, of k-means on `bayes` at K = 12. A draw keeps 90% of the counts."""
    for name in ("STARmap", "bulb"):
        (counts, places), rows = tissue(options.data, name), []
        layers, is_known = places["layer"], places["layer"].notna().to_numpy()
        for seed in range(options.seeds):
            kept = np.random.default_rng(seed).binomial(counts, 0.9)
            own = GoM(12, family="counts", method="bayes", device="cpu", seed=seed).fit(kept).memberships_.numpy()
            nearby = neighbour_means(own, places[["x", "y"]], 30).numpy()
            ways = {"own": own, "neighbours'": nearby, "both": np.hstack([own / 4, nearby])}
            means = KMeans(layers.nunique(), n_init=20, random_state=0)
            clusters = {x: means.fit_predict(np.sqrt(ways[x])) for x in ways}
            rows.append({x: adjusted_rand_score(layers[is_known], found[is_known]) for x, found in clusters.items()})
        yield {"tissue": name, **pd.DataFrame(rows).mean(), "worst of both": min(row["both"] for row in rows)}


BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (spots, platform, labels, batches, init, domains)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    if {"platform", "init", "domains"} & {*options.benchmarks} and not options.data:
        parser.error("platform, init and domains need --data")
    warnings.filterwarnings("ignore", message="(?!.*bayes.*converge)")
    for name in options.benchmarks:
        print_table(BENCHMARKS[name].__doc__, BENCHMARKS[name](options))


if __name__ == "__main__":
    main()
