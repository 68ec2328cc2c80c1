"""Covariate-assisted grade-of-membership models in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchgom import metrics
from torchgom._messages import GoMWarning, InputError
from torchgom._version import __version__
from torchgom.datasets.simulation import simulate
from torchgom.layer import MembershipLayer
from torchgom.linalg.heteropca import hetero_pca
from torchgom.linalg.simplex import project_to_simplex, successive_projection
from torchgom.model import GoM, load

if TYPE_CHECKING:
    from torchgom import plots
    from torchgom import sklearn as sklearn  # an extra, so not in __all__
    from torchgom.driver.callback import RefitCallback
    from torchgom.files.formats import read_table

__all__ = [
    "GoM",
    "GoMWarning",
    "InputError",
    "MembershipLayer",
    "RefitCallback",
    "__version__",
    "hetero_pca",
    "load",
    "metrics",
    "plots",
    "project_to_simplex",
    "read_table",
    "simulate",
    "successive_projection",
]


def __getattr__(name: str) -> Any:
    """Load pandas, matplotlib, scikit-learn and Lightning only when they are wanted."""
    if name in ("plots", "sklearn"):
        return import_module(f"torchgom.{name}")
    if name == "RefitCallback":
        return import_module("torchgom.driver.callback").RefitCallback
    if name == "read_table":
        return import_module("torchgom.files.formats").read_table
    raise AttributeError(f"module 'torchgom' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
