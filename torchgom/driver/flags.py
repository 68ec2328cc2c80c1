"""The flags of the two commands, as plain values that need no torch. Their docstrings are the text of `--help`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchgom.files.source import Source

N_GLOBAL_SEEDS = 2**32
"""NumPy's global generator takes the seeds below this."""


@dataclass(frozen=True)
class ModelFlags:
    """The model: the arguments of torchgom.GoM.

    Parameters
    ----------
    n_profiles
        K, the number of extreme profiles, or a rule that chooses it: auto (parallel analysis), screenot or cv.
        Of a list, such as '[2,3,4]', each K is fitted and one is chosen.
    alpha
        The weight of the covariates: a number, a list of numbers to cross-validate, or auto.
    method
        spectral is the paper's estimator, bayes refines it, and jml is joint maximum likelihood.
        auto compares the first two, and the logit link.
    family
        What a response is: categorical, counts, dosage or gaussian.
    link
        identity, or for ordered levels logit, which needs the method bayes.
    distill
        Whether to reduce the covariates to what they say about the memberships: true, false or auto.
    subspace
        heteropca, or svd for a plain SVD of the stacked matrix.
    standardize
        Centre and scale the covariates.
    n_folds
        Folds in cross-validation.
    heteropca_steps
        The most times that HeteroPCA imputes the diagonal.
    eps
        Item probabilities are kept within [eps, 1 - eps].
    n_init
        How many starts the method bayes tries, or auto.
    max_iter
        The most iterations of the methods bayes and jml. null is a limit that suits the algorithm.
    device
        Where to fit: auto, cpu, cuda or cuda:N. With auto, --trainer.accelerator decides.
    """

    n_profiles: int | Sequence[int] | str
    alpha: float | Sequence[float] | str = "auto"
    method: str = "spectral"
    family: str = "categorical"
    link: str = "identity"
    distill: bool | str = "auto"
    subspace: str = "heteropca"
    standardize: bool = True
    n_folds: int = 5
    heteropca_steps: int = 10
    eps: float = 1e-3
    n_init: int | str = "auto"
    max_iter: int | None = None
    device: str = "auto"
    seed: int = 0


@dataclass(frozen=True)
class ScoringFlags:
    """Where the work runs.

    Parameters
    ----------
    accelerator
        auto, cpu or cuda. auto is CUDA if there is one, else the CPU.
    enable_progress_bar
        Whether long work shows a progress bar.
    """

    accelerator: str = "auto"
    enable_progress_bar: bool = True


@dataclass(frozen=True)
class TrainerFlags(ScoringFlags):
    """Where the work runs.

    Parameters
    ----------
    devices
        How many processes on each node share the rows, or a list of GPUs.
        auto is 1, or as many as torchrun or srun started.
    num_nodes
        How many machines share the rows. They must all see the same --out.
    strategy
        auto or ddp.
    """

    devices: int | list[int] | str = "auto"
    num_nodes: int = 1
    strategy: str = "auto"


@dataclass(frozen=True)
class FitFlags:
    data: Source
    model: ModelFlags
    trainer: TrainerFlags
    has_board: bool
    """Whether to write the tensorboard folder."""
    loggers: list[Any]
    callbacks: list[Any]
    """These two hold names of classes, or dictionaries of class_path and init_args."""
    global_seed: int | None
    bootstrap: int
    stability: int
    annotate: bool
    config: str
    """YAML that repeats this fit."""


@dataclass(frozen=True)
class PredictFlags:
    data: Source
    trainer: ScoringFlags
    model_path: Path
    out: Path
    intervals: bool
    log_prob: bool
    probabilities: bool
    absent: str | None
