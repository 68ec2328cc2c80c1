"""Counts beside scikit-learn's NMF and LDA, and genotypes beside fastmixture. Run nothing else meanwhile.

python scripts/benchmark_counts.py bulb position topics profiles starts --data FOLDER    # which holds counts/
python scripts/benchmark_counts.py simulated absent large genotypes    # the last needs the extra "benchmarks"
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import designs
import numpy as np
import pandas as pd
import torch
from benchmark_memory import reset_peak, status
from printing import Row, print_table, timed
from scipy import sparse
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.metrics import adjusted_rand_score

from torchgom import GoM, metrics, neighbour_means

Result = tuple[np.ndarray, np.ndarray]
"""Memberships (N, K) and profiles (K, D)."""


def ours(
    method: str, counts: Any, k: int, covariates: Any = None, family: str = "counts", alpha: float | str = "auto"
) -> Result:
    model = GoM(k, alpha, family=family, method=method, device="cpu").fit(counts, covariates)
    return model.memberships_.numpy(), model.item_probs_.numpy().T


def nmf(counts: Any, k: int) -> Result:
    model = NMF(k, beta_loss="kullback-leibler", solver="mu", init="nndsvda", max_iter=300, random_state=0)
    amounts = model.fit_transform(counts) * model.components_.sum(1) + 1e-12
    return amounts / amounts.sum(1, keepdims=True), model.components_ / model.components_.sum(1, keepdims=True)


def lda(counts: Any, k: int) -> Result:
    model = LatentDirichletAllocation(k, max_iter=20, random_state=0)
    return model.fit_transform(sparse.csr_matrix(counts)), model.components_ / model.components_.sum(1, keepdims=True)


MODELS: dict[str, Callable[[Any, int], Result]] = {
    "spectral": partial(ours, "spectral"),
    "bayes": partial(ours, "bayes"),
    "KL NMF, dense": nmf,
    "LDA": lda,
}


def nats_gained(kept: Any, held: np.ndarray, estimate: Result) -> float:
    """Over the features' overall shares, for each held-out count.

    A feature with no count left would have no probability under NMF, so only the others are scored.
    """
    seen = kept.sum(0) > 0
    held, plain, probs = held[:, seen], kept.sum(0)[seen] / kept.sum(), (estimate[0] @ estimate[1])[:, seen]
    probs = 0.999 * probs / probs.sum(1, keepdims=True) + 0.001 * plain
    return float((held * np.log(probs / plain)).sum() / held.sum())


class Bulb:
    """The mouse olfactory bulb of Ståhl and others (2016), with a share of its counts kept and the rest held out."""

    def __init__(self, folder: Path) -> None:
        self.counts = pd.read_csv(folder / "counts" / "mob_counts.csv.gz", index_col=0).to_numpy()
        self.spots = pd.read_csv(folder / "counts" / "mob_spots.csv")

    def thinned(self, share: float, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).binomial(self.counts, share).astype(np.float32)

    def judged(self, kept: np.ndarray, estimate: Result) -> Row:
        known = self.spots["layer"].notna().to_numpy()
        rand = adjusted_rand_score(self.spots["layer"][known], estimate[0].argmax(1)[known])
        return {"nats gained": nats_gained(kept, self.counts - kept, estimate), "adjusted Rand": rand}


def bulb(options: argparse.Namespace) -> Iterator[Row]:
    """The olfactory bulb at K = 5, with a fifth of the counts held out."""
    data = Bulb(options.data)
    for name, model in (MODELS | {"KL NMF, sparse": lambda x, k: nmf(sparse.csr_matrix(x), k)}).items():
        rows = []
        for kept in (data.thinned(0.8, seed) for seed in range(options.seeds if name in ("spectral", "bayes") else 1)):
            estimate, seconds = timed(model, kept, 5)
            rows.append(data.judged(kept, estimate) | {"seconds": seconds})
        yield {"model": name, **pd.DataFrame(rows).mean()}


def position(options: argparse.Namespace) -> Iterator[Row]:
    """The bulb at a twentieth of its depth, without and with the neighbours' memberships as a view. 10 draws."""
    data = Bulb(options.data)
    for method, alpha in (("spectral", "auto"), ("bayes", 0.0)):
        rows = []
        for kept in (data.thinned(0.05, seed) for seed in range(10, 20)):
            first = ours(method, kept, 5)
            second = ours(method, kept, 5, {"position": neighbour_means(first[0], data.spots[["x", "y"]])}, alpha=alpha)
            rows.append(
                data.judged(kept, first) | {f"{x}, with position": y for x, y in data.judged(kept, second).items()}
            )
        yield {"method": method, **pd.DataFrame(rows).mean()}


def plain_em(counts: Any, k: int, steps: int = 100) -> Result:
    """Multinomial EM from a random start, with 0.3 added to the memberships' counts and 0.1 to the profiles'."""
    rng, (rows, columns) = np.random.default_rng(0), counts.tocoo().coords
    shares, probs = rng.dirichlet(np.ones(k), counts.shape[0]), rng.dirichlet(np.ones(counts.shape[1]), k).T.copy()
    for _ in range(steps):
        means = np.einsum("ik,ik->i", shares[rows], probs[columns])
        ratios = sparse.csr_array((counts.data / means, counts.indices, counts.indptr), counts.shape)
        shares, probs = shares * (ratios @ probs) + 0.3, probs * (ratios.T @ shares) + 0.1
        shares, probs = shares / shares.sum(1, keepdims=True), probs / probs.sum(0)
    return shares, probs.T


def posts(folder: Path, seed: int) -> tuple[Any, np.ndarray]:
    """The blog posts of Eisenstein and Xing, with four fifths of their words, and the rest."""
    counts = sparse.csr_array(sparse.load_npz(folder / "counts" / "poliblog_counts.npz"))
    kept = counts.astype(np.float32)
    kept.data[:] = np.random.default_rng(seed).binomial(counts.data.astype(int), 0.8)
    kept.eliminate_zeros()
    return kept, (counts - kept).toarray()


def topics(options: argparse.Namespace) -> Iterator[Row]:
    """2,000 blog posts by 2,632 words at K = 20, with a fifth of the words held out."""
    for name, model in {"bayes": MODELS["bayes"], "100 steps of plain EM": plain_em}.items():
        rows = []
        for kept, held in (posts(options.data, seed) for seed in range(options.seeds)):
            estimate, seconds = timed(model, kept, 20)
            rows.append({"nats gained": nats_gained(kept, held, estimate), "seconds": seconds})
        yield {"model": name, **pd.DataFrame(rows).mean()}


def profiles(options: argparse.Namespace) -> Iterator[Row]:
    """Seconds of `bayes` at K = 6 and K = 30. Simulations have 2,000 rows of about 500 counts over 2,000 features."""
    data: dict[str, Callable[[int, int], Any]] = {
        "blog posts": lambda _, seed: posts(options.data, seed)[0],
        "simulated, with 20 profiles": lambda _, seed: designs.counts(2000, 2000, 20, 500, 0.5, 0.1, seed).responses,
        "simulated, with K profiles": lambda k, seed: designs.counts(2000, 2000, k, 500, 0.5, 0.1, seed).responses,
    }
    for name, draw in data.items():
        seconds = [
            [timed(MODELS["bayes"], sparse.csr_array(draw(k, seed), dtype=np.float32), k)[1] for k in (6, 30)]
            for seed in range(options.seeds)
        ]
        few, many = np.median(seconds, axis=0)
        yield {"data": name, "K = 6": few, "K = 30": many, "ratio": many / few}


def starts(options: argparse.Namespace) -> Iterator[Row]:
    """The STARmap cells of Wang and others (2018), with a fifth of the counts held out: nats gained, and seconds."""
    counts = pd.read_csv(options.data / "counts" / "starmap_counts.csv.gz", index_col=0).to_numpy()

    def bayes(n_init: int | str, kept: np.ndarray, k: int) -> Result:
        model = GoM(k, family="counts", method="bayes", n_init=n_init, device="cpu").fit(kept)
        return model.memberships_.numpy(), model.item_probs_.numpy().T

    models: dict[str, Callable[[Any, int], Result]] = {f"n_init={x}": partial(bayes, x) for x in (1, "auto")}
    models["plain EM"] = lambda kept, k: plain_em(sparse.csr_array(kept), k)
    thinned = [np.random.default_rng(seed).binomial(counts, 0.8).astype(np.float32) for seed in range(options.seeds)]
    for k in (4, 15, 24):
        row: Row = {"K": k}
        for name, model in models.items():
            results = [(kept, *timed(model, kept, k)) for kept in thinned]
            gain, seconds = np.mean([(nats_gained(x, counts - x, fit), time) for x, fit, time in results], axis=0)
            row[name] = f"{gain:.3f} ({seconds:.1f})"
        yield row


def simulated(options: argparse.Namespace) -> Iterator[Row]:
    """1,000 rows of about 300 counts over 2,000 features, K = 6, where two profiles have 3% of the memberships each."""
    shape = np.array([0.3, 0.3, 0.3, 0.3, 0.04, 0.04])
    samples = [designs.counts(1000, 2000, 6, 300, concentration=shape, seed=seed) for seed in range(options.seeds)]
    for name, model in MODELS.items():
        rows = []
        for sample in samples:
            (estimate, _), seconds = timed(model, sample.responses.astype(np.float32), 6)
            errors = np.abs(estimate[:, sample.order(estimate)] - sample.memberships).mean(0)
            rows.append({"MAE": errors.mean(), "MAE, rare profiles": errors[4:].mean(), "seconds": seconds})
        yield {"model": name, **pd.DataFrame(rows).mean()}


def absent(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE of 500 new rows that lack some of 1,000 genes, at K = 4 and about 1,000 counts a row."""
    errors: dict[tuple[str, str], list[list[float]]] = {}
    for seed in range(options.seeds):
        sample = designs.counts(1500, 1000, 4, depth=1000, seed=seed)
        probs, new, truth = sample.item_probs, sample.responses[1000:], sample.memberships[1000:]
        lacking = {
            "none": np.zeros(1000, bool),
            "a random half": np.random.default_rng(seed).random(1000) < 0.5,
            "one profile's markers": probs[:, 0] > 1.5 * probs[:, 1:].mean(1),
        }
        for method in ("spectral", "bayes"):
            model = GoM(4, family="counts", method=method, device="cpu").fit(sample.responses[:1000])
            order = metrics.align(model.memberships_, sample.memberships[:1000])
            for name, marks in lacking.items():
                scores = (model.transform(np.where(marks, filler, new))[:, order] for filler in (np.nan, 0))
                errors.setdefault((name, method), []).append([metrics.mae(x, truth, match=False) for x in scores])
    for (name, method), own in errors.items():
        left_out, as_zeros = np.mean(own, 0)
        yield {"absent": name, "method": method, "left out": left_out, "as zeros": as_zeros}


def large(options: argparse.Namespace) -> Iterator[Row]:
    """200,000 by 20,000 at 3% non-zero, K = 5. Memory is the peak that the fit adds, over the input. Linux only."""
    rng, pieces = np.random.default_rng(0), []
    truth, profiles = rng.dirichlet([0.3] * 5, 200_000), rng.dirichlet([0.5] * 20_000, 5)
    pools = np.stack([rng.choice(20_000, 1 << 20, p=profile) for profile in profiles]).astype(np.int32)
    for shares in np.array_split(truth, 40):
        owners = np.repeat(np.tile(range(5), len(shares)), rng.multinomial(620, shares).flatten())
        features, rows = pools[owners, rng.integers(1 << 20, size=len(owners))], np.arange(len(shares)).repeat(620)
        pieces.append(sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, features)), (len(shares), 20_000)))
    counts, pieces = sparse.vstack(pieces, "csr"), []
    size = counts.data.nbytes + counts.indices.nbytes
    for method in ("spectral", "bayes"):
        before = reset_peak()
        estimate, seconds = timed(ours, method, counts, 5)
        added = (status("VmHWM") - before) / size
        yield {
            "method": method,
            "input MB": size >> 20,
            "added": added,
            "seconds": seconds,
            "MAE": metrics.mae(estimate[0], truth),
        }


def genotypes(options: argparse.Namespace) -> Iterator[Row]:
    """2,000 admixed subjects by `--markers`, K = 5, Fst = 0.1, Dirichlet(0.3). Times include reading the file."""
    from bed_reader import open_bed, to_bed

    rng, n, width = np.random.default_rng(0), 2000, options.markers
    truth, ancestral = rng.dirichlet([0.3] * 5, n).astype(np.float32), rng.uniform(0.05, 0.95, width)
    probs, copies = (
        rng.beta(9 * ancestral, 9 * (1 - ancestral), (5, width)).astype(np.float32),
        np.empty((n, width), np.int8),
    )
    for row, shares in zip(copies, truth, strict=True):
        row[:] = (rng.random((2, width), np.float32) < shares @ probs).sum(0)
    with tempfile.TemporaryDirectory() as folder:
        to_bed(f"{folder}/data.bed", copies)

        def read_and_fit(method: str) -> Result:
            return ours(method, open_bed(f"{folder}/data.bed").read(dtype="int8", order="C"), 5, family="dosage")

        def peer(name: str) -> Result:
            flags = f"--bfile {folder}/data --K 5 --out {folder}/out --seed 1 --threads {torch.get_num_threads()}"
            code = "from fastmixture.main import main; main()"
            subprocess.run(
                [sys.executable, "-c", code, *flags.split(), *name.split()[1:]], check=True, capture_output=True
            )
            return np.loadtxt(next(Path(folder).glob("out*.Q"))), probs

        for name in ("spectral", "bayes", "fastmixture --tole 1e-6", "fastmixture"):
            estimate, seconds = timed(peer if name.startswith("fastmixture") else read_and_fit, name)
            yield {"model": name, "MAE": f"{metrics.mae(estimate[0], truth):.5f}", "seconds": seconds}


BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (bulb, position, topics, profiles, starts, simulated, absent, large, genotypes)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--markers", type=int, default=5000)
    options = parser.parse_args()
    if {"bulb", "position", "topics", "profiles", "starts"} & {*options.benchmarks} and not options.data:
        parser.error("bulb, position, topics, profiles and starts need --data")
    warnings.filterwarnings("ignore", message="(?!.*bayes.*converge)")
    ours("bayes", designs.counts().responses, 3)  # loads every library first
    for name in options.benchmarks:
        print_table(BENCHMARKS[name].__doc__, BENCHMARKS[name](options))


if __name__ == "__main__":
    main()
