"""What a fit found out beside its estimate. It is saved with the model."""

from dataclasses import dataclass

from torchgom.estimators.estimate import Convergence
from torchgom.estimators.spectral.vertices import Spectrum
from torchgom.selection.bicross import ErrorAtK
from torchgom.selection.held_out import HeldOut
from torchgom.selection.identification import Identification
from torchgom.selection.n_profiles import Scree


@dataclass(frozen=True)
class Facts:
    """Plain values only. A default is what a file that lacks the field means."""

    n_subjects: int
    weighted: bool
    spectrum: Spectrum
    convergence: Convergence
    identification: Identification
    alpha_at_edge: bool = False
    alpha_capped: bool = False
    covariate_sds: list[float] | None = None
    """In the covariates' own units."""
    held_out: HeldOut | None = None
    parallel_analysis: Scree | None = None
    screenot: Scree | None = None
    error_by_k: list[ErrorAtK] | None = None
    view_weights: dict[str, float] | None = None
    """Each view's α. Covariates that came as one matrix are one view, named "covariates"."""
    distilled: bool = False
