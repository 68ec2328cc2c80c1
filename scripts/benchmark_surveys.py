"""Held-out Brier scores on real surveys, beside a latent class model and graded response models.

python scripts/benchmark_surveys.py FOLDER    # which holds timss2011/ and surveys/; needs the extra "benchmarks"
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import graded_response
import numpy as np
import pandas as pd
from printing import Row, print_table

import torchgom

TIMSS_COVARIATES = ["bsbgher", "bsbgsbs", "bsbgslm", "bsbgsvm", "bsbgscm", "bsbgeml", "bsbm16h", "bcbg05c"]
MODELS = ["means", "StepMix", "mirt", "R-mirt", "regression", "spectral", "identity", "logit", "logit-6"]


def surveys(folder: Path) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame | None]]:
    """Each data set's name, responses and covariates."""
    table = torchgom.read_table(folder / "timss2011" / "students.csv")
    yield "timss2011", table.filter(regex="^m0"), table[TIMSS_COVARIATES]
    folder = folder / "surveys"
    table = torchgom.read_table(folder / "election.csv")
    yield "election", table.loc[:, "MORALG":"INTELB"], table[["AGE", "EDUC", "GENDER", "PARTY"]]
    table = torchgom.read_table(folder / "drug_consumption.csv")
    yield "drugs", table.loc[:, "Alcohol":"VSA"], table.loc[:, "Age":"SS"]
    table = torchgom.read_table(folder / "pirls.csv")
    yield "pirls", table.filter(regex="^R31").replace(9, np.nan), table[["country"]].astype("category")
    table = torchgom.read_table(folder / "house_votes84.csv")
    yield "house", table.drop(columns=["id", "party"]), table[["party"]]
    table = torchgom.read_table(folder / "EFC.sav")
    yield "efc", table.loc[:, "c82cop1":"c90cop9"], table[["c160age", "c161sex", "c172code", "e42dep", "c12hour"]]
    yield "timss2007", torchgom.read_table(folder / "timss07_rus.csv").drop(columns="idstud"), None


def predicted(name: str, codes: np.ndarray, sizes: np.ndarray, covariates: pd.DataFrame | None) -> np.ndarray:
    """Probabilities (N, J, most levels) for all answers, from `codes` (N, J) with NaN where held out."""
    probs = np.zeros((*codes.shape, sizes.max()))
    if name == "means":
        counts = (codes[..., None] == np.arange(sizes.max())).sum(0)
        return probs + counts / counts.sum(1, keepdims=True)
    if name == "mirt":
        return graded_response.by_mirt(codes, sizes)
    if name == "R-mirt":
        assert covariates is not None
        return graded_response.by_r_mirt(codes, sizes, covariates)
    if name == "regression":
        return graded_response.with_latent_regression(codes, sizes, covariates)
    if name == "StepMix":
        from stepmix import StepMix

        mixture = StepMix(3, measurement="categorical_nan", n_init=3, random_state=0, verbose=0, progress_bar=0).fit(
            codes
        )
        blended = (mixture.predict_proba(codes) @ mixture.get_parameters()["measurement"]["pis"]).reshape(
            *codes.shape, -1
        )
        probs[..., : blended.shape[2]] = blended
        return probs
    link, _, k = name.partition("-")
    model = torchgom.GoM(int(k or 3), **({} if name == "spectral" else {"method": "bayes", "link": link}))
    responses = pd.DataFrame({f"q{j}": pd.Categorical(codes[:, j], range(size), True) for j, size in enumerate(sizes)})
    columns = model.fit(responses, covariates).predict_proba(responses, covariates).cpu().numpy()
    for j, part in enumerate(np.split(columns, np.cumsum(np.where(sizes > 2, sizes, 1))[:-1], axis=1)):
        probs[:, j, : sizes[j]] = part if sizes[j] > 2 else np.hstack([1 - part, part])
    return probs


def brier(options: argparse.Namespace) -> Iterator[Row]:
    """Brier score on folds of a fifth of the answers: half the sum over levels. In brackets, seconds a fit."""
    for name, responses, covariates in surveys(options.folder):
        if options.only and name not in options.only:
            continue
        codes = np.column_stack([pd.factorize(responses[item], sort=True)[0] for item in responses])
        codes = codes[:, codes.max(0) > 0]
        sizes, totals, seconds = codes.max(0) + 1, Counter[str](), Counter[str]()
        folds = np.where(codes < 0, 5, np.random.default_rng(options.seed).integers(5, size=codes.shape))
        for fold in range(options.folds):
            held, training = folds == fold, np.where((folds == fold) | (codes < 0), np.nan, codes)
            answers, means = codes[held][:, None] == np.arange(sizes.max()), predicted("means", training, sizes, None)
            for model in (model for model in options.models if model != "R-mirt" or covariates is not None):
                start = time.perf_counter()
                probs = predicted(model, training, sizes, covariates)[held]
                seconds[model] += (time.perf_counter() - start) / options.folds
                # A subject with nothing left to go on is given the item means by every model.
                errors = np.where(np.isnan(probs), means[held], probs) - answers
                totals[model] += (errors**2).sum() / 2 / (folds < options.folds).sum()
        yield {
            "data": name,
            **{x: f"{totals[x]:.4f} ({seconds[x]:.1f})" if x in totals else "" for x in options.models},
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--only", nargs="+", help="names of data sets")
    parser.add_argument("--folds", type=int, default=2, help="how many of the five to use")
    parser.add_argument("--seed", type=int, default=100)
    warnings.filterwarnings("ignore", message="(?!.*bayes.*converge)")
    options = parser.parse_args()
    if "R-mirt" in options.models and not graded_response.has_r_mirt():
        print("R-mirt is skipped: it needs Rscript on the PATH, with the package mirt (r-mirt on conda-forge).")
        options.models = [model for model in options.models if model != "R-mirt"]
    print_table(brier.__doc__, brier(options))


if __name__ == "__main__":
    main()
