"""Measure the memory that a fit adds to its input, each case in a process of its own. Linux only.

python scripts/benchmark_memory.py           # needs 4 GB of temporary disk space
python scripts/benchmark_memory.py --quick   # small data, to check that the script runs
"""

import argparse
import ctypes
import multiprocessing
import re
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader

import torchgom

K = 5


@dataclass(frozen=True)
class Case:
    n: int
    items: int
    dtype: str
    alpha: float | str = 1.0
    cap_bytes: int | None = None
    """If given, the responses stay on disk, and the process may allocate no more than this."""
    loader: bool = False
    """Whether the data come through a DataLoader."""


def status(field: str) -> int:
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return 1024 * int(match[1])


def reset_peak() -> int:
    """Start the peak, VmHWM, again from the memory in use. Returns that, in bytes."""
    ctypes.CDLL(None).malloc_trim(0)  # or a fit would reuse freed memory, and seem to add less
    Path("/proc/self/clear_refs").write_text("5")
    return status("VmRSS")


def write_data(case: Case, folder: Path) -> None:
    rng = np.random.default_rng(0)
    probs, means = rng.random((K, case.items)), rng.normal(size=(K, 10))
    shapes = {"responses": (case.dtype, case.items), "covariates": ("float32", 10), "truth": ("float32", K)}
    responses, covariates, truth = (
        np.lib.format.open_memmap(folder / f"{name}.npy", "w+", dtype, (case.n, width))
        for name, (dtype, width) in shapes.items()
    )
    for start in range(0, case.n, 50_000):
        rows = slice(start, start + 50_000)
        truth[rows] = shares = rng.dirichlet(np.ones(K), len(truth[rows]))
        responses[rows] = rng.random((len(shares), case.items), np.float32) < shares @ probs
        covariates[rows] = shares @ means + rng.normal(0, 0.5, (len(shares), 10))
    for array in (responses, covariates, truth):
        array.flush()


def fit(case: Case, folder: Path) -> str:
    small = torchgom.simulate()
    model = torchgom.GoM(3, device="cpu").fit(small.responses, small.covariates)
    torchgom.metrics.mae(model.memberships_, small.memberships)  # every library is now loaded, before any cap
    parts = [np.load(folder / f"{name}.npy", "r" if case.cap_bytes else None) for name in ("responses", "covariates")]
    size, before = sum(part.nbytes for part in parts), reset_peak()
    if case.loader:
        whole, starts = parts, range(0, case.n, 4096)
        parts = [DataLoader(starts, None, collate_fn=lambda at: [torch.tensor(x[at : at + 4096]) for x in whole])]
    if case.cap_bytes:
        _, hard = resource.getrlimit(resource.RLIMIT_DATA)
        resource.setrlimit(resource.RLIMIT_DATA, (status("VmData") + case.cap_bytes, hard))
    start = time.perf_counter()
    model = torchgom.GoM(K, case.alpha, device="cpu").fit(*parts)
    seconds, added = time.perf_counter() - start, status("VmHWM") - before
    error = torchgom.metrics.mae(model.memberships_[:100_000], np.load(folder / "truth.npy", "r")[:100_000])
    used = f"adds {added / 1e6:,.0f} MB = {added / size:.2f} x the input"
    if case.cap_bytes:
        used = f"from disk under a cap of {case.cap_bytes / 1e6:,.0f} MB = {case.cap_bytes / size:.2f} x the input"
    shape = f"{case.n:,} x {case.items} {case.dtype}, alpha={case.alpha}{', from a DataLoader' * case.loader}"
    return f"{shape}: {used} ({size / 1e6:,.0f} MB), {seconds:.1f} s, membership MAE {error:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    cases = [
        Case(200_000, 200, "uint8"),
        Case(2_000_000, 200, "uint8"),
        Case(2_000_000, 200, "uint8", "auto"),
        Case(2_000_000, 100, "float32", cap_bytes=400_000_000, loader=True),
        Case(10_000_000, 100, "float32", cap_bytes=1_200_000_000),
    ]
    for case in [Case(20_000, 50, "uint8", cap_bytes=500_000_000)] if parser.parse_args().quick else cases:
        with (
            tempfile.TemporaryDirectory() as name,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            write_data(case, Path(name))
            print(pool.submit(fit, case, Path(name)).result(), flush=True)


if __name__ == "__main__":
    main()
