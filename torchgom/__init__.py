"""Covariate-assisted grade-of-membership models in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchgom._messages import GoMWarning, InputError
from torchgom._version import __version__

if TYPE_CHECKING:
    from torchgom import metrics, plots
    from torchgom import sklearn as sklearn  # an extra, so not in __all__
    from torchgom.datasets.simulation import simulate
    from torchgom.driver.callback import RefitCallback
    from torchgom.encoding.neighbours import neighbour_means
    from torchgom.files.formats import read_table
    from torchgom.layer import MembershipLayer
    from torchgom.linalg.heteropca import hetero_pca
    from torchgom.linalg.simplex import project_to_simplex, successive_projection
    from torchgom.model import GoM, load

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
    "neighbour_means",
    "plots",
    "project_to_simplex",
    "read_table",
    "simulate",
    "successive_projection",
]

_HOMES = {
    "GoM": "model",
    "MembershipLayer": "layer",
    "RefitCallback": "driver.callback",
    "hetero_pca": "linalg.heteropca",
    "load": "model",
    "neighbour_means": "encoding.neighbours",
    "project_to_simplex": "linalg.simplex",
    "read_table": "files.formats",
    "simulate": "datasets.simulation",
    "successive_projection": "linalg.simplex",
}


def __getattr__(name: str) -> Any:
    """Load torch, pandas, matplotlib, scikit-learn and Lightning only when they are wanted."""
    if name in ("metrics", "plots", "sklearn"):
        return import_module(f"torchgom.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchgom' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"torchgom.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return __all__
