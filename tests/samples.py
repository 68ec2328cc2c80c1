"""Small made-up data sets."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchgom import GoM, fitting, simulate
from torchgom.estimators.settings import Settings

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
AGREEMENT = ["Strongly disagree", "Disagree", "Agree", "Strongly agree"]


def arrays(*shape, **options):
    """Responses and covariates as float64 arrays."""
    data = simulate(*shape, **options, dtype=torch.float64)
    return data.responses.numpy(), None if data.covariates is None else data.covariates.numpy()


def encoded(responses, covariates=None, family="categorical", **options):
    """What a fit with these `options` would begin with."""
    return fitting.encode(responses, covariates, Settings.of(GoM(2, family=family)), torch.device("cpu"), **options)


def survey(n=240, seed=0, missing=0.05):
    """Items and covariates of every type, with gaps and ids."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(3, 0.4), n)

    def answers(levels):
        probs = shares @ rng.dirichlet(np.full(len(levels), 0.4), 3)
        chosen = (rng.random((n, 1)) > probs.cumsum(1)[:, :-1]).sum(1)
        chosen[: len(levels)] = range(len(levels))
        gone = (rng.random(n) < missing) & (np.arange(n) >= len(levels))
        return pd.Series([levels[at] for at in chosen]).mask(gone)

    kinds = {"score": [0, 1], "vote": ["n", "y"], "flag": [False, True], "pair": [1, 2], "code": [1, 2, 4]}
    kinds["view"] = AGREEMENT
    responses = pd.DataFrame({f"{kind}{copy}": answers(levels) for copy in range(4) for kind, levels in kinds.items()})
    covariates = pd.DataFrame(
        {
            "age": 40 + shares @ [20, -10, 0] + rng.normal(0, 4, n),
            "income": pd.Series(shares @ [0, 3e4, 6e4] + rng.normal(0, 9e3, n)).mask(rng.random(n) < missing),
            "region": answers(["east", "north", "west"]),
            "member": answers([False, True]),
            "schooling": pd.Categorical(answers(["basic", "upper", "degree"]), ["basic", "upper", "degree"], True),
        }
    )
    responses.index = covariates.index = pd.Index([f"{at:05}" for at in range(n)], name="person")
    return responses, covariates


def booklets(n=1500, seed=0):
    """Half the subjects see only one third of the items."""
    data, rng = simulate(n, 90, 10, 3, noise=1, seed=seed), np.random.default_rng(seed)
    responses = data.responses.numpy().copy()
    responses[(rng.random((n, 1)) < 0.5) & (np.arange(90) // 30 != rng.integers(3, size=(n, 1)))] = np.nan
    return responses, data


def timss(folder):
    table = pd.read_csv(folder / "timss2011" / "students.csv", index_col="student")
    covariates = ["bsbgher", "bsbgsbs", "bsbgslm", "bsbgsvm", "bsbgscm", "bsbgeml", "bsbm16h", "bcbg05c"]
    return table.filter(regex="^m0").astype(float), table[covariates]


def of_family(family, n=300, width=12, seed=0, missing=0.1):
    """Float64 responses of a `Family`, three covariates and the true memberships. K is 3."""
    rng = np.random.default_rng(seed)
    memberships = rng.dirichlet([0.5] * 3, n)
    covariates = memberships @ rng.normal(size=(3, 3)) + 0.7 * rng.normal(size=(n, 3))
    responses = DRAWS[family.name, family.link](rng, memberships, width).astype(float)
    responses[(rng.random(responses.shape) < missing) & family.display.can_have_gaps] = np.nan
    return responses, covariates, memberships


def _levels(rng, memberships, width):
    """Every other item has three levels."""
    probs = rng.dirichlet([0.5] * 3, (3, width))
    below = np.einsum("nk,kjc->njc", memberships, probs.cumsum(2)[..., :2])
    return np.minimum((rng.random((len(memberships), width, 1)) > below).sum(2), 1 + np.arange(width) % 2)


def _ratings(rng, memberships, width):
    slopes = rng.normal(0, 2, (3, width))
    latent = memberships @ (slopes - slopes.mean(0)) + rng.logistic(size=(len(memberships), width))
    return np.digitize(latent, [-0.8, 0.8])


DRAWS = {
    ("categorical", "identity"): _levels,
    ("categorical", "logit"): _ratings,
    ("counts", "identity"): lambda rng, pi, width: rng.multinomial(20, pi @ rng.dirichlet([0.7] * width, 3)),
    ("dosage", "identity"): lambda rng, pi, width: rng.binomial(2, pi @ rng.beta(0.6, 0.6, (3, width))),
    ("gaussian", "identity"): lambda rng, pi, width: rng.normal(50 + pi @ rng.normal(0, 10, (3, width)), 7),
}
"""From memberships to responses, for each family and link."""
