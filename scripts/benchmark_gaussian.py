"""family="gaussian" against the error floor, and beside archetypal analysis. Run nothing else meanwhile.

python scripts/benchmark_gaussian.py    # needs the extra "benchmarks"
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from archetypes import AA
from designs import Measurements, measurements
from floor import metropolis
from printing import Row, print_table, timed

import torchgom

DESIGNS: dict[str, Row] = {
    "N = 1000, J = 20": {},
    "Dirichlet(1)": {"concentration": 1.0},
    "J = 8, noise 1.5": {"width": 8, "noise": 1.5},
    "J = 50, K = 5": {"width": 50, "k": 5},
    "N = 5000, J = 40, K = 8": {"n": 5000, "width": 40, "k": 8},
    "N = 2000, J = 384, K = 6, noise 2": {"n": 2000, "width": 384, "k": 6, "noise": 2.0},
    "N = 200, J = 400, noise 3": {"n": 200, "width": 400, "noise": 3.0},
}


def floor_of(truth: Measurements, concentration: float) -> float:
    loadings, (n, k) = truth.item_probs / truth.sds[:, None], truth.memberships.shape
    natural_mean, precision = truth.responses / truth.sds @ loadings, loadings.T @ loadings

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        return ((natural_mean - points @ precision / 2) * points).sum(1)

    return truth.error(metropolis(log_likelihood, n, k, concentration, 1000 * k))


def archetypal(responses: np.ndarray, k: int) -> np.ndarray:
    """On standardised columns, which it needs where their units differ, and with the package's defaults."""
    return AA(k, random_state=0).fit_transform((responses - responses.mean(0)) / responses.std(0))


def measured(design: Row, seed: int) -> Row:
    truth = measurements(**design, seed=seed)
    responses, k = truth.responses.astype(np.float32), truth.memberships.shape[1]
    floor = floor_of(truth, design["concentration"])
    theirs, seconds = timed(archetypal, truth.responses, k)
    row = {"floor": floor, "archetypes / floor": truth.error(theirs) / floor}
    for method in ("spectral", "bayes"):
        model, own = timed(torchgom.GoM(k, family="gaussian", method=method).fit, responses)
        row |= {f"{method} / floor": truth.error(model.memberships_.cpu()) / floor, f"{method} time": own / seconds}
    lower, upper = (end.cpu().numpy()[:, truth.order(model.memberships_.cpu())] for end in model.membership_intervals())
    return row | {"coverage": ((lower <= truth.memberships) & (truth.memberships <= upper)).mean()}


def rows(replicates: int) -> Iterator[Row]:
    """Membership MAE over the floor, time over that of `archetypes`, and the coverage of 90% intervals."""
    usual = {"n": 1000, "concentration": 0.5}
    measured(usual, 0)  # so that no import is timed
    for name, design in DESIGNS.items():
        table = pd.DataFrame([measured(usual | design, seed) for seed in range(200, 200 + replicates)])
        yield {"design": name, **table.mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=5)
    warnings.filterwarnings("ignore", message="(?!.*converge)", category=torchgom.GoMWarning)
    print_table(rows.__doc__, rows(parser.parse_args().replicates))
